"""The secret of the present key epoch, the keys that derive from it, and the earlier secrets."""

import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import ExchangeKey, Identity, derive, wrap

_SECRET_BYTES = 32


def _root_cipher(secret: bytes) -> AESSIV:
    return AESSIV(derive(secret, "root keys, first half") + derive(secret, "root keys, second half"))


class VolumeSecret:
    """The volume's present secret, which seals all that is new, and the earlier ones.

    A block's key is in its parent, so only roots need the earlier secrets.
    """

    def __init__(self, secret: bytes, earlier: Iterable[bytes] = ()) -> None:
        self._ciphers = {each: _root_cipher(each) for each in earlier}
        self._use(secret)

    @classmethod
    def generate(cls) -> Self:
        return cls(os.urandom(_SECRET_BYTES))

    @classmethod
    def unwrapped(cls, wrapped: bytes, identity: Identity, volume: bytes, wrapped_earlier: bytes = b"") -> Self:
        secret = identity.unwrap(wrapped, b"oceanfs secret" + volume)
        earlier = cls(secret).reveal_key(wrapped_earlier, b"earlier secrets") if wrapped_earlier else b""
        return cls(secret, (earlier[at : at + _SECRET_BYTES] for at in range(0, len(earlier), _SECRET_BYTES)))

    def wrapped_for(self, recipient: ExchangeKey, volume: bytes) -> bytes:
        return wrap(self._secret, recipient, b"oceanfs secret" + volume)

    def wrapped_earlier(self) -> bytes:
        earlier = b"".join(each for each in self._ciphers if each != self._secret)
        return earlier and self.hide_key(earlier, b"earlier secrets")

    def successor(self) -> "VolumeSecret":
        return VolumeSecret(os.urandom(_SECRET_BYTES), self._ciphers)

    def remember(self, other: "VolumeSecret") -> None:
        self._ciphers = other._ciphers | self._ciphers

    def advance_to(self, newer: "VolumeSecret") -> None:
        """Changes this object in place, so that all its holders stop using the old secret at the same moment."""
        self.remember(newer)
        self._use(newer._secret)

    def hide_key(self, key: bytes, block_name: bytes) -> bytes:
        return self._ciphers[self._secret].encrypt(key, [block_name])

    def reveal_key(self, hidden: bytes, block_name: bytes) -> bytes:
        for cipher in reversed(self._ciphers.values()):
            with suppress(InvalidTag):
                return cipher.decrypt(hidden, [block_name])
        raise Malformed("A root was not sealed with this volume's key.")

    def _use(self, secret: bytes) -> None:
        self._secret = secret
        self._ciphers.pop(secret, None)  # the present one goes last, and is tried first
        self._ciphers[secret] = _root_cipher(secret)
        self.block_secret = derive(secret, "block keys")
        # The seed makes volumes cut a file at different places. It does not hide files: see docs/security.md.
        self.chunking_seed = int.from_bytes(derive(secret, "chunking seed")[:7])
