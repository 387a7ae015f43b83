"""The device's own mountpoint: the directory that it last mounted on, until it gives that back.

That directory has no write permission, so a program that writes there while nothing is mounted fails, rather than
leaves a file that no other device sees. While it is empty its owner cannot enter it either, or `rsync -a` and `cp -a`
would give it the mode of their source. The state directory records the mode to give back.
"""

import json
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from oceanfs.api.mount_table import mounts
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.statedir.directory import StateDirectory, remove_durably, write_private
from oceanfs.statedir.kept_mount import KeptMount

MOUNTPOINT_FORMAT = 1
WRITE_BITS = 0o222
OWNER_BITS = stat.S_IWUSR | stat.S_IXUSR
"""The rights that the owner loses, and always gets back."""


@dataclass(frozen=True, slots=True)
class OwnMountpoint:
    """The last mount, and what its directory was like before the first."""

    mount: KeptMount
    mode: int | None
    """This is None if only the path is known, as after an upgrade from 0.1.0."""
    is_moving_in: bool = False
    """Whether a `mount --adopt` has still to finish."""
    began_ns: int = 0
    """When that began."""

    @property
    def path(self) -> Path:
        return Path(self.mount.mountpoint)


def own_mountpoint(state: StateDirectory) -> OwnMountpoint | None:
    with suppress(OSError, ValueError, Malformed):
        fields = json.loads(state.mountpoint_file.read_bytes())
        if isinstance(fields, dict) and fields.pop("format", None) == MOUNTPOINT_FORMAT:
            return build(OwnMountpoint, fields)
    with suppress(OSError):
        if path := os.fsdecode(state.last_mount.read_bytes()):
            return OwnMountpoint(KeptMount(path, False, False, False), None)
    return None


def is_own_mountpoint(state: StateDirectory, path: Path) -> bool:
    return (own := own_mountpoint(state)) is not None and own.path == path


def record_mountpoint(state: StateDirectory, own: OwnMountpoint) -> None:
    if own != own_mountpoint(state):
        write_private(state.mountpoint_file, json.dumps({"format": MOUNTPOINT_FORMAT, **asdict(own)}).encode())
        state.last_mount.unlink(missing_ok=True)


def finish_moving_in(state: StateDirectory) -> None:
    if (own := own_mountpoint(state)) is not None:
        record_mountpoint(state, replace(own, is_moving_in=False, began_ns=0))


def release_mountpoint(state: StateDirectory) -> Path | None:
    """Makes the device's mountpoint an ordinary directory again, and returns its path."""
    if (own := own_mountpoint(state)) is None:
        return None
    with suppress(OSError):
        is_covered = any(own.path.is_relative_to(each.mountpoint) for each in mounts())
        if not is_covered and stat.S_ISDIR(mode := own.path.lstat().st_mode) and not mode & WRITE_BITS:
            own.path.chmod(stat.S_IMODE(mode) | OWNER_BITS | (own.mode or 0) & WRITE_BITS)
    for file in (state.last_mount, state.mountpoint_file):
        remove_durably(file)
    return own.path


class BareDirectory:
    """The directory beneath a mount. It is reached through a descriptor, so open it before mounting."""

    def __init__(self, mountpoint: Path) -> None:
        self.mountpoint, self._descriptor = mountpoint, os.open(mountpoint, os.O_RDONLY | os.O_DIRECTORY)
        self.path = b"/proc/self/fd/%d/." % self._descriptor
        """Leads this process to the directory, whatever is mounted on it."""

    @property
    def mode(self) -> int:
        return stat.S_IMODE(os.fstat(self._descriptor).st_mode)

    def is_empty(self) -> bool:
        with os.scandir(self._descriptor) as entries:
            return next(entries, None) is None

    def protect(self) -> None:
        """Takes write permission away, and lets the owner enter only if there are files to take in.

        It does nothing if the directory is another user's, or its filesystem has no modes.
        """
        with suppress(OSError):
            if (mode := self.mode & ~(WRITE_BITS | OWNER_BITS) | stat.S_IXUSR * (not self.is_empty())) != self.mode:
                os.fchmod(self._descriptor, mode)

    @contextmanager
    def writable(self) -> Iterator[None]:
        """Lets the owner write for a moment, which fusermount3 insists on for all but root."""
        with suppress(OSError):
            if os.geteuid() != 0:
                os.fchmod(self._descriptor, self.mode | OWNER_BITS)
        try:
            yield
        finally:
            self.protect()

    def close(self) -> None:
        os.close(self._descriptor)


def describe_mountpoint(state: StateDirectory, mount: KeptMount, bare: BareDirectory, *, adopts: bool) -> OwnMountpoint:
    """Returns the record for a mount that is about to be made. A directory that is protected already keeps its mode.

    Only root can have written in such a directory, so its files are leftovers even with `--adopt`.
    """
    mode, is_moving_in = bare.mode | OWNER_BITS, adopts and not bare.is_empty()
    if (last := own_mountpoint(state)) is not None and last.path == bare.mountpoint:
        mode = mode if last.mode is None or bare.mode & WRITE_BITS & ~stat.S_IWUSR else last.mode
        if last.is_moving_in:
            return replace(last, mount=mount, mode=mode)
        is_moving_in &= last.mode is None or bool(bare.mode & WRITE_BITS)
    return OwnMountpoint(mount, mode, is_moving_in, time.time_ns() if is_moving_in else 0)
