"""Who belongs to a volume, in what role and with what weight."""

import enum
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, NewType

from blake3 import blake3

from oceanfs.encoding.records import encode
from oceanfs.encoding.shapes import ADDED, Malformed
from oceanfs.errors import OceanError
from oceanfs.history.policy import RetentionPolicy, ThinningPass
from oceanfs.history.purge import Purge
from oceanfs.history.relay_address import RelayAddress
from oceanfs.history.safeguard import Rulings
from oceanfs.history.units import NO_UNITS, TOTAL_UNITS, WeightUnits, union
from oceanfs.keys.identity import DeviceId, ExchangeKey
from oceanfs.keys.signed import Digest

MAX_MEMBERS = 1000
MAX_NAME_LENGTH = 32
UNWRAPPED = b"?"
"""This stands in for a secret that a proposer has still to wrap."""

Aguid = NewType("Aguid", Annotated[bytes, 32])
"""A volume's permanent name, which is OceanStore's AGUID."""


def aguid_for(name: str, owner: DeviceId, salt: bytes = b"") -> Aguid:
    return Aguid(blake3(b"oceanfs volume\0" + owner + name.encode() + (salt and b"\0" + salt)).digest())


def check_device_name(name: str) -> None:
    """Names go into conflict copies, which must be legal as file names and as git branch names."""
    if len(name) > MAX_NAME_LENGTH or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", name):
        raise Malformed(
            f"A device name is 1 to {MAX_NAME_LENGTH} letters, digits, '-' or '_', and starts with a letter or digit; "
            "choose another with --name."
        )


class Role(enum.StrEnum):
    """What a member may do."""

    ADMIN = "admin"
    WRITER = "writer"
    READER = "reader"
    STORAGE = "storage"

    @property
    def may_write(self) -> bool:
        return self in (Role.ADMIN, Role.WRITER)

    @property
    def holds_key(self) -> bool:
        return self is not Role.STORAGE


@dataclass(frozen=True, slots=True)
class Member:
    """One device's entry in the roster."""

    id: DeviceId
    name: str
    role: Role
    units: WeightUnits
    exchange_key: ExchangeKey
    wrapped_secret: bytes
    """The key epoch's secret, encrypted for this member alone. It is empty for a storage device."""
    invitation: Digest | None
    """The invitation that this member used up. The founder has none."""
    lazy: bool = False
    """A lazy member keeps only what it uses, so it cannot vote: a vote promises to hold the version."""
    lent: WeightUnits = NO_UNITS
    """The units that this member owns and others hold for now."""
    transfers: int = 0
    """How many of this member's transfers are recorded."""
    joined: int = 0
    """The number of the version that admitted this member."""
    is_guest: bool = field(default=False, metadata=ADDED)
    """Whether this is a member of a shared directory that is no member of the folder that it was shared from."""

    def __post_init__(self) -> None:
        check_device_name(self.name)


@dataclass(frozen=True, slots=True)
class Departure:
    """A former member, and the version in which it left."""

    member: Member
    version: int


@dataclass(frozen=True, slots=True)
class RecoveryKey:
    """The public half of a key that can take over the volume, and the volume's secret wrapped for it."""

    id: DeviceId
    exchange_key: ExchangeKey
    wrapped_secret: bytes
    made_by: DeviceId
    is_exported: bool = False
    """Until it is exported, the key is on the device that made it, and is void if that is revoked."""


@dataclass(frozen=True, slots=True)
class NestedFolder:
    """A directory that has been shared, and so is a volume of its own. Storage devices read this, so it has no name."""

    volume: Aguid
    directory: int
    """The directory's inode number in the parent."""
    ended: bool = False
    """Whether it has been unshared since."""


@dataclass(frozen=True)
class Roster:
    """The members in order of joining, with the keys and policies that change only by commit."""

    members: tuple[Member, ...]
    key_epoch: int = 0
    earlier_secrets: bytes = b""
    """The secrets of earlier key epochs, encrypted under this epoch's."""
    recovery_keys: tuple[RecoveryKey, ...] = ()
    departed: tuple[Departure, ...] = ()
    byzantine: bool = False
    expected_voters: int = 0
    retention: RetentionPolicy = field(default_factory=RetentionPolicy)
    thinnings: tuple[ThinningPass, ...] = ()
    """The passes made when the retention policy changed. A newcomer learns from them which versions are gone."""
    rulings: Rulings = field(default=Rulings(), metadata=ADDED)
    fork_merged_in: int = field(default=0, metadata=ADDED)
    """The last version that began a generation in order to end a fork, or 0."""
    purges: tuple[Purge, ...] = field(default=(), metadata=ADDED)
    relay: RelayAddress | None = field(default=None, metadata=ADDED)
    nested: tuple[NestedFolder, ...] = field(default=(), metadata=ADDED)
    sharing_salt: bytes = field(default=b"", metadata=ADDED)
    """A volume that `share` made has this in its id, since its founder's key has founded other volumes too."""
    is_closed: bool = field(default=False, metadata=ADDED)
    """Whether it admits no more guests."""

    @property
    def is_shared(self) -> bool:
        """Whether `share` made this volume, so that some of its members may be other people's devices."""
        return bool(self.sharing_salt)

    def nested_folder(self, volume: Aguid) -> NestedFolder | None:
        return next((each for each in self.nested if each.volume == volume), None)

    @cached_property
    def id(self) -> Digest:
        return Digest(blake3(b"oceanfs roster\0" + encode(self)).digest())

    @cached_property
    def _by_id(self) -> dict[DeviceId, Member]:
        return {member.id: member for member in self.members}

    @property
    def all_names(self) -> list[str]:
        """The names of the members, and of those that have left."""
        return sorted({member.name for member in (*self.members, *(each.member for each in self.departed))})

    @property
    def voters(self) -> list[Member]:
        return [member for member in self.members if member.units]

    @property
    def owners(self) -> list[Member]:
        """The voters, as they would be with every loan returned."""
        return [member for member in self.members if (member.units or member.lent) and self.owned_by(member.id)]

    @cached_property
    def _on_loan(self) -> WeightUnits:
        return union(member.lent for member in self.members)

    def owned_by(self, device: DeviceId) -> WeightUnits:
        return (self[device].units - self._on_loan) | self[device].lent

    def is_quorum(self, units: WeightUnits) -> bool:
        return 3 * len(units) > 2 * TOTAL_UNITS if self.byzantine else units.is_majority

    def with_member(self, member: Member) -> "Roster":
        return replace(self, members=tuple(member if each.id == member.id else each for each in self.members))

    def is_admin(self, device: DeviceId) -> bool:
        return device in self and self[device].role is Role.ADMIN

    def may_take_over(self, device: DeviceId) -> bool:
        """Whether a member may begin a generation with no recovery key. A Byzantine volume trusts no one device so."""
        return self.is_admin(device) and not self.byzantine

    def can_begin_generation(self, key: DeviceId) -> bool:
        return self.recovery_key(key) is not None or self.may_take_over(key)

    def departure_of(self, device: DeviceId) -> Departure | None:
        return next((each for each in self.departed if each.member.id == device), None)

    def record_of(self, device: DeviceId) -> Member | None:
        """Returns a device's entry, even if it has left."""
        departure = None if device in self else self.departure_of(device)
        return self._by_id.get(device) if departure is None else departure.member

    def recovery_key(self, id: DeviceId) -> RecoveryKey | None:
        return next((key for key in self.recovery_keys if key.id == id), None)

    def __contains__(self, device: DeviceId) -> bool:
        return device in self._by_id

    def __getitem__(self, device: DeviceId) -> Member:
        return self._by_id[device]

    def named(self, name: str) -> Member:
        for member in self.members:
            if member.name == name:
                return member
        raise OceanError(f"The volume has no device named {name!r}; see `oceanfs-ctl members`.")

    def may_write(self, device: DeviceId) -> bool:
        return device in self and self[device].role.may_write

    def name_of(self, device: DeviceId) -> str:
        member = self.record_of(device)
        return device.hex()[:8] if member is None else member.name

    def units_of(self, devices: Iterable[DeviceId]) -> WeightUnits:
        return union(self[device].units for device in devices if device in self)
