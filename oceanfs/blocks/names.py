"""What a block is called, and what it takes to read one."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Annotated, NewType, Self

from blake3 import blake3

from oceanfs.errors import OceanError
from oceanfs.keys.secret import VolumeSecret

NAME_BYTES = 32

Bguid = NewType("Bguid", Annotated[bytes, 32])
"""A block's name, OceanStore's BGUID, is the BLAKE3 hash of its stored bytes."""
Ref = NewType("Ref", Annotated[bytes, 64])
"""A reference is a block's name followed by its key."""


def name_for(stored: bytes) -> Bguid:
    return Bguid(blake3(stored).digest())


def name_in(ref: Ref) -> Bguid:
    return Bguid(ref[:NAME_BYTES])


@dataclass(frozen=True, slots=True)
class SealedRoot:
    """A reference that anyone can follow and only a holder of the volume's secret can read."""

    name: Bguid
    hidden_key: Annotated[bytes, 48]

    @classmethod
    def of(cls, ref: Ref, secret: VolumeSecret) -> Self:
        return cls(name_in(ref), secret.hide_key(ref[NAME_BYTES:], name_in(ref)))

    def open(self, secret: VolumeSecret) -> Ref:
        return Ref(self.name + secret.reveal_key(self.hidden_key, self.name))


class MissingBlock(OceanError):
    """A block is absent or damaged here. The operation changed nothing: fetch the block and run it again."""

    def __init__(self, name: Bguid, soon: tuple[Bguid, ...] = ()) -> None:
        super().__init__(f"Block {name.hex()[:12]} is not on this device; connect to a device that holds it.")
        self.name = name
        self.soon = soon
        """The reader is about to need these other absent blocks too."""
        self.fetch: Callable[[MissingBlock], Awaitable[None]] | None = None
        """What fetches the block, if it is of another volume than the one that the operation began in."""
