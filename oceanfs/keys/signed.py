"""A record with its signature. The bytes are kept as they were signed, so nothing is ever re-encoded."""

from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Generic, NewType, Protocol, TypeVar

from blake3 import blake3

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.keys.identity import DeviceId, Identity, signature_is_valid

Digest = NewType("Digest", Annotated[bytes, 32])


class Signable(Protocol):
    DOMAIN: ClassVar[bytes]
    """Hashed in front of the record, so that a signature on one kind of record fits no other."""

    @property
    def signer(self) -> DeviceId: ...


T = TypeVar("T", bound=Signable)


@dataclass(frozen=True, slots=True)
class Signed(Generic[T]):
    body: T = field(compare=False)
    id: Digest
    raw: bytes = field(compare=False, repr=False)
    signature: bytes = field(compare=False, repr=False)

    def is_authentic(self) -> bool:
        return signature_is_valid(self.body.signer, self.id, self.signature)

    def to_plain(self) -> tuple[bytes, bytes]:
        return self.raw, self.signature

    @staticmethod
    def from_plain(shape: type[T], plain: object) -> "Signed[T]":
        parts = build(tuple[bytes, ...], plain)
        if len(parts) != 2 or len(parts[1]) != 64:
            raise Malformed(f"A {shape.__name__} is not signed.")
        return Signed(decode(shape, parts[0]), _digest(shape.DOMAIN, parts[0]), parts[0], parts[1])


def sign(identity: Identity, body: T) -> Signed[T]:
    raw = encode(body)
    digest = _digest(body.DOMAIN, raw)
    return Signed(body, digest, raw, identity.signing_key.sign(digest))


def _digest(domain: bytes, raw: bytes) -> Digest:
    return Digest(blake3(b"oceanfs " + domain + b"\0" + raw).digest())
