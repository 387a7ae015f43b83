"""Where one version and its key are, and which of those copies would outlast the loss of a disk.

Losing any one disk loses nothing if two copies share no disk. Two copies are taken to share one unless the evidence
says otherwise, and nothing counts that has not been heard from lately.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

from oceanfs.disks.identity import DiskIdentity, Medium, Relation, relation

DEVICE_COUNTS_S = 7 * 86_400
"""A device that is off still has its copy. After this long it may as well be lost."""
TARGET_COUNTS_S = 300
"""The patrol asks each archive target more often than this."""


@dataclass(frozen=True, slots=True)
class DeviceCopy:
    """One member, as a place that may hold the version or the key."""

    name: str
    disk: DiskIdentity
    has_version: bool
    has_key: bool
    is_lazy: bool = False
    is_sound: bool = True
    has_offloaded: bool = False
    """Whether the device has dropped data that only its archive has now."""
    is_in_reach: bool = True
    heard_ns: int = 0
    silent_s: float = 0

    @property
    def is_recent(self) -> bool:
        return self.silent_s <= DEVICE_COUNTS_S

    @property
    def counts(self) -> bool:
        return self.has_version and self.is_sound and self.is_recent


@dataclass(frozen=True, slots=True)
class TargetCopy:
    """An archive target that answered lately, and has its share of all that is archived."""

    name: str
    disk: DiskIdentity


@dataclass(frozen=True, slots=True)
class ArchiveCopy:
    """This device's archive. Any `need` of the targets can rebuild `version`."""

    version: int | None
    need: int
    targets: tuple[TargetCopy, ...]
    lacking_blocks: int = 0

    @property
    def is_readable(self) -> bool:
        return len(self.targets) >= self.need

    def outlasts(self, disk: DiskIdentity) -> bool:
        return sum(relation(disk, each.disk) is Relation.SEPARATE for each in self.targets) >= self.need

    def depends_on(self, disk: DiskIdentity) -> bool:
        """Whether the archive is known to be lost with this disk. If in doubt, this and `outlasts` are both False."""
        return sum(relation(disk, each.disk) is not Relation.SAME for each in self.targets) < self.need

    @property
    def outlasts_any_disk(self) -> bool:
        known = {each.disk for each in self.targets if each.disk.medium in (Medium.LOCAL, Medium.SERVER)}
        return bool(known) and all(map(self.outlasts, known))


@dataclass(frozen=True, slots=True)
class RecoveryKeys:
    """The state of the volume's recovery keys, taken together."""

    works: bool = False
    """Whether one has been exported that `recover` takes."""
    is_kept_apart: bool = False
    """Whether one works, and its file is not known to be on a device's own disk."""
    left_on: str | None = None
    """Where the file of one that works has been left: as words that name a device's disk."""
    is_waiting: bool = False
    """Whether one has been exported that does not work yet."""


@dataclass(frozen=True, slots=True)
class Copies:
    """All that this device knows of where one version is."""

    version: int
    own: DeviceCopy
    others: tuple[DeviceCopy, ...] = ()
    archive: ArchiveCopy | None = None
    recovery_keys: RecoveryKeys = RecoveryKeys()

    @property
    def devices(self) -> tuple[DeviceCopy, ...]:
        return self.own, *self.others

    @property
    def holders(self) -> list[DeviceCopy]:
        return [each for each in self.devices if each.counts]

    @property
    def is_on_two_devices(self) -> bool:
        """Two copies that are both partly offloaded may rely on one target, so one of the two must be whole."""
        holders = self.holders
        return _are_any_apart((each for each in holders if not each.has_offloaded), holders)

    @property
    def has_archive_apart(self) -> bool:
        """Whether no one disk would take both this device's copy and the archive, at whatever version that is."""
        if (archive := self.archive) is None or archive.lacking_blocks:
            return False
        is_whole_here = self.own.is_sound and not self.own.has_offloaded
        return (is_whole_here and archive.outlasts(self.own.disk)) or archive.outlasts_any_disk

    @property
    def is_archived(self) -> bool:
        archive = self.archive
        return bool(archive and archive.is_readable and archive.version is not None and archive.version >= self.version)

    @property
    def is_on_two_disks(self) -> bool:
        return self.is_on_two_devices or (self.is_archived and self.has_archive_apart)

    @property
    def is_key_safe(self) -> bool:
        """Whether the copy that is left could be read. Nothing but a recovery key opens an archive."""
        return self.recovery_keys.is_kept_apart or not self.needs_recovery_key

    @property
    def needs_recovery_key(self) -> bool:
        keyholders = [each for each in self.devices if each.has_key and each.is_recent]
        return not (self.is_on_two_devices and _are_any_apart(keyholders, keyholders))


def _are_any_apart(some: Iterable[DeviceCopy], others: Iterable[DeviceCopy]) -> bool:
    pairs = product({each.disk for each in some}, {each.disk for each in others})
    return any(relation(*pair) is Relation.SEPARATE for pair in pairs)
