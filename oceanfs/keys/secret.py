"""The secret of one key epoch, and the keys that derive from it."""

import os
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import ExchangeKey, Identity, derive, wrap


class VolumeSecret:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._roots = AESSIV(derive(secret, "root keys, first half") + derive(secret, "root keys, second half"))
        self.block_secret = derive(secret, "block keys")
        # With a secret seed, the sizes of a file's chunks are no public fingerprint of it.
        self.chunking_seed = int.from_bytes(derive(secret, "chunking seed")[:7])

    @classmethod
    def generate(cls) -> Self:
        return cls(os.urandom(32))

    @classmethod
    def unwrapped(cls, wrapped: bytes, identity: Identity, volume: bytes) -> Self:
        return cls(identity.unwrap(wrapped, b"oceanfs secret" + volume))

    def wrapped_for(self, recipient: ExchangeKey, volume: bytes) -> bytes:
        return wrap(self._secret, recipient, b"oceanfs secret" + volume)

    def hide_key(self, key: bytes, block_name: bytes) -> bytes:
        return self._roots.encrypt(key, [block_name])

    def reveal_key(self, hidden: bytes, block_name: bytes) -> bytes:
        try:
            return self._roots.decrypt(hidden, [block_name])
        except InvalidTag:
            raise Malformed("A root was not sealed with this volume's key.") from None
