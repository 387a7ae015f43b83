"""The messages of the DHT."""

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
    """How many contacts to return for each key in `near`."""
    is_repair: bool = False
    """The sender will restore what is missing, which spares the receiver doing so in its next round."""

    def __post_init__(self) -> None:
        if len(self.near) > MAX_COPIES or self.contacts > BUCKET_CONTACTS:
            raise Malformed("A search asks for too many contacts.")


@dataclass(frozen=True, slots=True)
class FindReply:
    """The record, if the peer has it, and its nearest contacts to each key that was asked about."""

    TAG: ClassVar[int] = 2

    record: Signed[DhtRecord] | None
    contacts: tuple[tuple[DeviceId, ...], ...]


@dataclass(frozen=True, slots=True)
class Put:
    """Kademlia's STORE."""

    TAG: ClassVar[int] = 3

    record: Signed[DhtRecord]


@dataclass(frozen=True, slots=True)
class PutReply:
    """Whether the peer has kept the record."""

    TAG: ClassVar[int] = 4

    is_kept: bool
    rival: Signed[DhtRecord] | None = None
    """The record that outbids it. Without this proof a peer could stop every write that passes through it."""


Request = Find | Put
Reply = FindReply | PutReply


@dataclass(frozen=True, slots=True)
class Envelope:
    """A request or a reply, with the number that pairs the two."""

    number: int
    body: Find | FindReply | Put | PutReply
