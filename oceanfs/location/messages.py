"""What peers say to each other. A reply carries the number of its request."""

from dataclasses import dataclass
from typing import ClassVar

from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.location.keyspace import MAX_COPIES, Key
from oceanfs.location.records import DhtRecord
from oceanfs.location.routing import BUCKET_CONTACTS


@dataclass(frozen=True, slots=True)
class Find:
    """Kademlia's FIND_VALUE and FIND_NODE in one. With neither a record nor keys it is a PING."""

    TAG: ClassVar[int] = 1

    record: Key | None = None
    near: tuple[Key, ...] = ()
    contacts: int = 0
    """For each of those keys."""
    is_repair: bool = False
    """The sender will restore what is missing, which spares the receiver doing so in its next round."""

    def __post_init__(self) -> None:
        if len(self.near) > MAX_COPIES or self.contacts > BUCKET_CONTACTS:
            raise Malformed("A search asks for too many contacts.")


@dataclass(frozen=True, slots=True)
class FindReply:
    TAG: ClassVar[int] = 2

    record: Signed[DhtRecord] | None
    contacts: tuple[tuple[DeviceId, ...], ...]


@dataclass(frozen=True, slots=True)
class Put:
    TAG: ClassVar[int] = 3

    record: Signed[DhtRecord]


@dataclass(frozen=True, slots=True)
class PutReply:
    TAG: ClassVar[int] = 4

    is_kept: bool
    rival: Signed[DhtRecord] | None = None
    """What outbids it. Without this proof a peer could stop every write that passes through it."""


Request = Find | Put
Reply = FindReply | PutReply


@dataclass(frozen=True, slots=True)
class Envelope:
    number: int
    body: Find | FindReply | Put | PutReply
