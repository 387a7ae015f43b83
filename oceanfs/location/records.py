"""What the DHT holds, and who may write each kind."""

from dataclasses import dataclass
from typing import ClassVar

from blake3 import blake3

from oceanfs.encoding.shapes import Malformed
from oceanfs.history.roster import Aguid, Roster
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.location.keyspace import Key

MAX_RECORD_BYTES = 8192
MAX_OWN_ADDRESSES, MAX_HOLDERS = 6, 8


@dataclass(frozen=True, slots=True)
class Addresses:
    """Where a device listens. Only that device may write this."""

    TAG: ClassVar[int] = 1

    device: DeviceId
    addresses: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.addresses) > MAX_OWN_ADDRESSES:
            raise Malformed("A device claims too many addresses.")

    def may_be_written_by(self, author: DeviceId, roster: Roster) -> bool:
        return author == self.device


@dataclass(frozen=True, slots=True)
class HolderList:
    """Some of the devices that hold the whole volume. Each adds itself, so this kind has concurrent writers."""

    TAG: ClassVar[int] = 2

    group: str
    devices: tuple[DeviceId, ...] = ()

    def __post_init__(self) -> None:
        if len(self.devices) > MAX_HOLDERS:
            raise Malformed("A record lists too many holders.")

    def may_be_written_by(self, author: DeviceId, roster: Roster) -> bool:
        return author in self.devices and not roster[author].lazy


@dataclass(frozen=True, slots=True)
class ArchiveLocation:
    """Where a device's archive is: any `need` of the targets have the volume up to `version`."""

    TAG: ClassVar[int] = 3

    device: DeviceId
    need: int = 0
    targets: tuple[str, ...] = ()
    version: int | None = None

    def __post_init__(self) -> None:
        if not all(target.isprintable() for target in self.targets):
            raise Malformed("A target's name cannot be shown.")

    def may_be_written_by(self, author: DeviceId, roster: Roster) -> bool:
        return author == self.device and not roster[author].lazy


Value = Addresses | HolderList | ArchiveLocation


def key_of(volume: Aguid, value: Value) -> Key:
    """Returns the first replica key. It depends only on the kind and the subject, so a reader can derive it."""
    subject = value.group.encode() if isinstance(value, HolderList) else value.device
    return Key(blake3(b"oceanfs location\0" + volume + bytes([value.TAG]) + subject).digest())


@dataclass(frozen=True, slots=True)
class DhtRecord:
    """A value with its version number, signed by its author. The highest version wins."""

    DOMAIN: ClassVar[bytes] = b"location"

    volume: Aguid
    signer: DeviceId
    version: int
    value: Value

    @property
    def key(self) -> Key:
        return key_of(self.volume, self.value)


def is_valid(record: Signed[DhtRecord], volume: Aguid, roster: Roster) -> bool:
    """Whether a record is this volume's and its author may write it. It lapses when the author leaves the roster."""
    said = record.body
    is_ours = said.volume == volume and said.signer in roster and len(record.raw) <= MAX_RECORD_BYTES
    return is_ours and said.value.may_be_written_by(said.signer, roster) and record.is_authentic()


def outbids(held: Signed[DhtRecord], offered: Signed[DhtRecord]) -> bool:
    """Whether `offered` is a replay, or the later of two concurrent writes."""
    return held != offered and held.body.version >= offered.body.version
