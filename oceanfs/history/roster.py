"""Who belongs to a volume, in what role and with what weight."""

import enum
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NewType

from blake3 import blake3

from oceanfs.encoding.records import encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import OceanError
from oceanfs.history.units import Units
from oceanfs.keys.identity import DeviceId, ExchangeKey
from oceanfs.keys.signed import Digest

MAX_MEMBERS = 1000
MAX_NAME_LENGTH = 32

Aguid = NewType("Aguid", Annotated[bytes, 32])
"""A volume's permanent name."""


def aguid_for(name: str, owner: DeviceId) -> Aguid:
    return Aguid(blake3(b"oceanfs volume\0" + owner + name.encode()).digest())


def check_device_name(name: str) -> None:
    """Names go into conflict copies, which must be legal as file names and as git branch names."""
    if len(name) > MAX_NAME_LENGTH or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", name):
        raise Malformed(
            f"A device name is 1 to {MAX_NAME_LENGTH} letters, digits, '-' or '_', and starts with a letter or digit; "
            "choose another with --name."
        )


class Role(enum.StrEnum):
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
    id: DeviceId
    name: str
    role: Role
    units: Units
    exchange_key: ExchangeKey
    wrapped_secret: bytes
    """The epoch's secret, for this member alone. Empty for a storage device."""
    invitation: Digest | None
    """The invitation that it used up. The founder has none."""
    lazy: bool = False
    """It keeps only what it uses, so it cannot vote: a vote promises to hold the version."""

    def __post_init__(self) -> None:
        check_device_name(self.name)


@dataclass(frozen=True)
class Roster:
    members: tuple[Member, ...]
    """In order of joining."""
    key_epoch: int = 0

    @cached_property
    def id(self) -> Digest:
        return Digest(blake3(b"oceanfs roster\0" + encode(self)).digest())

    @cached_property
    def _by_id(self) -> dict[DeviceId, Member]:
        return {member.id: member for member in self.members}

    @property
    def voters(self) -> list[Member]:
        return [member for member in self.members if member.units]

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
        return self[device].name if device in self else device.hex()[:8]

    def units_of(self, devices: Iterable[DeviceId]) -> Units:
        bits = 0
        for device in devices:
            if device in self:
                bits |= self[device].units.bits
        return Units.from_bits(bits)
