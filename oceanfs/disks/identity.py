"""What is known of the disks below a directory, and whether two directories can be shown to share none.

No single number names a disk. Partitions and bind mounts give one disk many device numbers, containers give one machine
many machine ids, and cloning gives many machines one. So an identity has several marks, and `relation` calls two of
them separate only on evidence. Each mark is a hash, since identities are sent to other devices.
"""

import enum
from dataclasses import dataclass, replace
from typing import Self

MARK_BYTES, MAX_MARKS = 8, 256


class Medium(enum.IntEnum):
    """What a filesystem keeps its data on."""

    UNKNOWN = 0
    """It may be on any disk of any machine, as with most FUSE filesystems, or a virtual machine's shared folder."""
    LOCAL = 1
    SERVER = 2
    MEMORY = 3


class Relation(enum.Enum):
    """Whether two directories have a disk in common."""

    SAME = enum.auto()
    IN_DOUBT = enum.auto()
    SEPARATE = enum.auto()


@dataclass(frozen=True, slots=True)
class DiskIdentity:
    """The marks of the disks that hold one directory, and of the machine that looked. An unknown mark is empty."""

    medium: Medium = Medium.UNKNOWN
    machine: bytes = b""
    boot: bytes = b""
    """One run of one kernel, which its containers share. It is empty where a container shows a boot id of its own."""
    kernel: bytes = b""
    """The kernel's build, which no container hides."""
    names: tuple[bytes, ...] = ()
    """The kernel's names for the whole disks, which hold for one boot. There are none unless all were found."""
    serials: tuple[bytes, ...] = ()
    """The disks' serial numbers. There are none unless every disk has one."""
    server: bytes = b""

    def seen_from(self, own: "DiskIdentity") -> Self:
        """Gives another container on this kernel this machine's id, so that the two are still one after a reboot."""
        return replace(self, machine=own.machine) if self.boot and self.boot == own.boot else self


def relation(one: DiskIdentity, other: DiskIdentity) -> Relation:
    media = {one.medium, other.medium}
    if media == {Medium.SERVER}:
        return Relation.SAME if one.server == other.server else Relation.SEPARATE
    if media == {Medium.SERVER, Medium.LOCAL}:  # A machine knows that it is not the server. Any other may be.
        return Relation.SEPARATE if _is_one_boot(one, other) else Relation.IN_DOUBT
    if media != {Medium.LOCAL}:
        return Relation.IN_DOUBT
    if one.serials and other.serials:
        return _by_marks(one.serials, other.serials)
    if _is_one_boot(one, other):
        return _by_marks(one.names, other.names) if one.names and other.names else Relation.IN_DOUBT
    are_two_kernels = (one.boot and other.boot) or one.kernel != other.kernel
    return Relation.SEPARATE if are_two_kernels and one.machine != other.machine else Relation.IN_DOUBT


def _is_one_boot(one: DiskIdentity, other: DiskIdentity) -> bool:
    if one.boot or other.boot:
        return one.boot == other.boot
    return bool(one.machine) and (one.machine, one.kernel) == (other.machine, other.kernel)


def _by_marks(one: tuple[bytes, ...], other: tuple[bytes, ...]) -> Relation:
    return Relation.SEPARATE if set(one).isdisjoint(other) else Relation.SAME
