"""A device's keys: Ed25519 to sign, X25519 to receive the volume's secret. Both derive from one seed."""

import functools
import os
from typing import Annotated, NewType, Self

from blake3 import blake3
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from oceanfs.encoding.shapes import Malformed

DeviceId = NewType("DeviceId", Annotated[bytes, 32])
"""A device is named by its Ed25519 public key."""
ExchangeKey = NewType("ExchangeKey", Annotated[bytes, 32])
Seed = NewType("Seed", Annotated[bytes, 32])

_HPKE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)


def derive(secret: bytes, purpose: str) -> bytes:
    return blake3(secret, derive_key_context=f"oceanfs 1 {purpose}").digest()


class Identity:
    """A device's key pairs. Its public signing key is its id."""

    def __init__(self, seed: Seed) -> None:
        self.seed = seed
        self.signing_key = Ed25519PrivateKey.from_private_bytes(derive(seed, "signing key"))
        self._exchange = X25519PrivateKey.from_private_bytes(derive(seed, "exchange key"))
        self.id = DeviceId(self.signing_key.public_key().public_bytes_raw())
        self.exchange_key = ExchangeKey(self._exchange.public_key().public_bytes_raw())

    @classmethod
    def generate(cls) -> Self:
        return cls(Seed(os.urandom(32)))

    def unwrap(self, wrapped: bytes, context: bytes) -> bytes:
        try:
            return _HPKE.decrypt(wrapped, self._exchange, info=context)
        except (InvalidTag, ValueError):
            raise Malformed("The volume's key was not wrapped for this device; join it again.") from None


def wrap(secret: bytes, recipient: ExchangeKey, context: bytes) -> bytes:
    try:
        return _HPKE.encrypt(secret, X25519PublicKey.from_public_bytes(recipient), info=context)
    except ValueError:
        raise Malformed("The device's exchange key is not usable.") from None


@functools.lru_cache(maxsize=1024)  # a ratification comes alone, and then in certificates from each peer
def signature_is_valid(signer: DeviceId, message: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(signer).verify(signature, message)
    except InvalidSignature:
        return False
    return True
