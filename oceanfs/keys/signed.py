"""Signs records. Their bytes are kept as they were signed, so nothing is ever re-encoded."""

import functools
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Generic, NewType, Protocol, TypeVar

from blake3 import blake3

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.keys.identity import DeviceId, Identity, signature_is_valid

Digest = NewType("Digest", Annotated[bytes, 32])


class Signable(Protocol):
    """A record that names who must sign it."""

    DOMAIN: ClassVar[bytes]
    """This is hashed in front of the record, so that a signature on one kind of record fits no other."""

    @property
    def signer(self) -> DeviceId: ...


T = TypeVar("T", bound=Signable)


@dataclass(frozen=True, slots=True)
class Signed(Generic[T]):
    """A record with its signature, which only `is_authentic` checks. Two are equal if their ids are."""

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
        opened: Signed[T] = (_open_again if len(parts[0]) <= _SMALL_BYTES else _open)(shape, parts[0], parts[1])
        return opened


def _open(shape: Any, raw: bytes, signature: bytes) -> Signed[Any]:
    return Signed(decode(shape, raw), _digest(shape.DOMAIN, raw), raw, signature)


_SMALL_BYTES = 1024
_open_again = functools.lru_cache(maxsize=256)(_open)
"""A cache pays, since a vote or an update comes from each peer, and again in a candidate and in a commit."""


def sign(identity: Identity, body: T) -> Signed[T]:
    raw = encode(body)
    digest = _digest(body.DOMAIN, raw)
    return Signed(body, digest, raw, identity.signing_key.sign(digest))


def _digest(domain: bytes, raw: bytes) -> Digest:
    return Digest(blake3(b"oceanfs " + domain + b"\0" + raw).digest())
