"""Keeps an archive off the disk that lies beneath a mountpoint.

A mountpoint with nothing mounted on it is an ordinary directory. Fragments written there would fill the system's disk
while they seemed to be on another. For a new target only signs can tell that. From then on its mountpoint is known.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from oceanfs.archive.directory import DirectoryTarget
from oceanfs.archive.target import TargetError

FSTAB = Path("/etc/fstab")
PLACES_FOR_DISKS = (Path("/mnt"), Path("/media"), Path("/run/media"))


class MountedDirectory(DirectoryTarget):
    """A directory that counts as away while nothing is mounted where its disk was."""

    def __init__(self, root: Path, own_folder: str, mountpoint: Path | None) -> None:
        """With no `mountpoint`, it learns one when it is created, or is found to have `own_folder`."""
        super().__init__(root)
        self._own_folder, self.mountpoint = own_folder, mountpoint

    async def create_if_mounted(self, state: Path, other_targets: Sequence[Path]) -> None:
        def create() -> None:
            existing = _nearest_existing(self._root)
            self._require_mounted(existing)
            if (sign := _sign_of_absent_disk(self._root, existing, state, other_targets)) is not None:
                raise TargetError(f"seems to be on a disk that is not mounted, since {sign}")
            self._create()
            self.mountpoint = _mountpoint_of(self._root)

        await self._in_thread(create)

    def _check(self, opened: Path) -> None:
        self._require_mounted(opened)
        if self.mountpoint is None and not (opened / self._own_folder).is_dir():
            raise TargetError("has none of the archive, so its disk may not be mounted")
        if self.mountpoint is None or _mount_id(opened) != _mount_id(self.mountpoint):
            found = _mountpoint_of(self._root)  # A disk has been mounted over it.
            self.mountpoint = found if found.is_relative_to(self.mountpoint or "/") else self.mountpoint

    def _require_mounted(self, place: Path) -> None:
        mountpoint = self.mountpoint
        if mountpoint and mountpoint.name and _mount_id(place) == _mount_id(_nearest_existing(mountpoint.parent)):
            raise TargetError(f"is on a disk that is not mounted at {mountpoint}")


def _sign_of_absent_disk(target: Path, existing: Path, state: Path, other_targets: Sequence[Path]) -> str | None:
    """Returns a clause that says why a new target seems to lack its disk, if it does."""
    for listed in _fstab_mountpoints():
        if target.is_relative_to(listed) and not _is_mountpoint(listed) and _leads_only_to(listed, target):
            return f"{FSTAB} names one for {listed}"
    advice = "(if you do mean the disk that is there, make the directory first)"
    for top in (Path(os.path.realpath(each)) for each in PLACES_FOR_DISKS):
        if target.is_relative_to(top) and not _mountpoint_of(existing).is_relative_to(top):
            if existing != target:
                return f"nothing is mounted on the way from {top} {advice}"
            if target.parent == top and _is_empty(target):
                return f"it is an empty directory in {top}"
    # Targets side by side are plainly not meant to have a disk each.
    if existing == target or any(each != target and each.parent == target.parent for each in other_targets):
        return None
    if _mount_id(existing) not in (_mount_id(Path("/")), _mount_id(state)):
        return None
    if existing != target.parent:
        return f"{target.parent} does not exist {advice}" if existing.is_dir() else None
    return f"{existing} is empty {advice}" if _is_empty(existing) and not _is_mountpoint(existing) else None


def _fstab_mountpoints() -> Iterator[Path]:
    with suppress(OSError):
        for place in re.findall(rb"(?m)^[ \t]*[^#\s]\S*[ \t]+(/\S*)", FSTAB.read_bytes()):
            yield Path(os.fsdecode(place).replace("\\040", " "))


def _leads_only_to(directory: Path, target: Path) -> bool:
    """A directory with other things in it is in use as it is, whatever an outdated fstab says."""
    return not directory.is_dir() or all(target.is_relative_to(each) for each in directory.iterdir())


def _is_empty(directory: Path) -> bool:
    with suppress(OSError), os.scandir(directory) as entries:
        return next(entries, None) is None
    return False


def _nearest_existing(path: Path) -> Path:
    return next(each for each in (path, *path.parents) if os.path.exists(each))


def _is_mountpoint(path: Path) -> bool:
    return os.path.exists(path) and _mountpoint_of(path) == path.resolve()


def _mountpoint_of(path: Path) -> Path:
    path, own = path.resolve(), _mount_id(path)
    return next((each for each in (path, *path.parents) if _mount_id(each.parent) != own), Path("/"))


def _mount_id(path: Path) -> int:
    """Unlike a device number, this tells a bind mount from its source, and is the same in a btrfs subvolume."""
    descriptor = os.open(path, os.O_PATH)
    try:
        found = re.search(r"mnt_id:\s*(\d+)", Path(f"/proc/self/fdinfo/{descriptor}").read_text())
        return int(found[1]) if found else os.fstat(descriptor).st_dev
    finally:
        os.close(descriptor)
