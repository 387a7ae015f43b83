"""What a member tells the others about its disk, so that each of them can count disks and not names."""

from dataclasses import dataclass, field

from oceanfs.disks.identity import MARK_BYTES, MAX_MARKS, DiskIdentity
from oceanfs.encoding.shapes import ADDED, Malformed
from oceanfs.keys.identity import DeviceId


@dataclass(frozen=True, slots=True)
class DiskReport:
    """One member's own word on the disk that holds its store."""

    identity: DiskIdentity
    is_sound: bool = True
    """This is False if the disk has failed a sync, or data is damaged, or offloaded data cannot be counted on."""
    recovery_keys: tuple[DeviceId, ...] = ()
    """The recovery keys whose files were exported onto this same disk, and are still there."""
    has_offloaded: bool = False
    awaits_archive: bool = field(default=False, metadata=ADDED)
    """In a nested folder: whether this member has an archive of the parent, which has nothing of this folder yet."""

    def __post_init__(self) -> None:
        disk = self.identity
        marks = (disk.machine, disk.boot, disk.kernel, disk.server, *disk.names, *disk.serials)
        longest = max(len(disk.names), len(disk.serials), len(self.recovery_keys))
        if longest > MAX_MARKS or any(len(mark) > MARK_BYTES for mark in marks):
            raise Malformed("A device's report on its disk is too large.")
