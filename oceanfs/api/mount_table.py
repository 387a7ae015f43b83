"""Finds the daemon that a path belongs to. Each mount names its state directory in the kernel's mount table."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote_from_bytes, unquote_to_bytes

_DELETED = " (deleted)"


@dataclass(frozen=True, slots=True)
class MountEntry:
    """An OceanFS mount in the kernel's table."""

    mountpoint: Path
    state: Path
    top: str
    """The directory of the volume that the mount shows, which is the root unless it is a bind mount."""


def default_state() -> Path:
    if chosen := os.environ.get("OCEANFS_STATE"):
        return Path(chosen).expanduser().resolve()
    return (data_directory() / "default").resolve()


def data_directory() -> Path:
    data = os.environ.get("XDG_DATA_HOME", "").strip() or os.path.join(os.environ.get("HOME", ""), ".local/share")
    if not os.path.isabs(data):
        import platformdirs  # only for an odd environment, since it adds a fifth to the time of `status`

        data = platformdirs.user_data_dir()
    return Path(data, "oceanfs").resolve()


def mount_source(state: Path) -> str:
    """Encodes a state directory for the mount table, since mount options must be ASCII and cannot hold a comma."""
    return quote_from_bytes(os.fsencode(state))


def mounts() -> list[MountEntry]:
    found = []
    for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n"):
        mount, _, filesystem = line.partition(b" - ")
        if filesystem.startswith(b"fuse.oceanfs "):
            top, mountpoint = map(_unescape, mount.split(b" ")[3:5])
            state = os.fsdecode(unquote_to_bytes(filesystem.split(b" ")[1]))
            found.append(MountEntry(Path(mountpoint), Path(state), top))
    return found


def mountpoints_below(directory: Path) -> list[Path]:
    """Lists where filesystems of any kind are mounted inside a directory."""
    lines = filter(None, Path("/proc/self/mountinfo").read_bytes().split(b"\n"))
    return [path for line in lines if directory in (path := Path(_unescape(line.split(b" ")[4]))).parents]


def filesystem_type(path: Path) -> str:
    """Returns the kernel's name for the type, such as `ext4` or `fuse.sshfs`. The path must exist."""
    real, found = Path(os.path.realpath(path)), (-1, "")
    for line in filter(None, Path("/proc/self/mountinfo").read_bytes().split(b"\n")):
        mountpoint = Path(_unescape(line.split(b" ")[4]))
        if real.is_relative_to(mountpoint) and len(mountpoint.parts) >= found[0]:
            found = len(mountpoint.parts), _unescape(line.partition(b" - ")[2].split(b" ")[0])
    return found[1]


def mount_holding(path: str) -> tuple[MountEntry, str] | None:
    """Returns the mount that a host path is in, and its path in that volume. A final symlink is not followed."""
    known = sorted(mounts(), key=lambda mounted: -len(mounted.mountpoint.parts))
    if not known:
        return None
    start = "/" if os.path.isabs(path) else working_directory()
    if start is None:
        return None
    parent, name = os.path.split(os.path.join(start, path))
    literal = os.path.normpath(os.path.join(os.path.realpath(parent), name))
    for follow in (os.path.normpath, os.path.realpath):
        candidate = Path(follow(literal))
        for mounted in known:
            if candidate.is_relative_to(mounted.mountpoint):
                return mounted, volume_path(os.path.join(mounted.top, candidate.relative_to(mounted.mountpoint)))
    return None


def working_directory() -> str | None:
    """Works even if the directory has been deleted, as before a restore. Returns None if its mount was detached."""
    try:
        return os.getcwd()
    except OSError:
        place = os.readlink("/proc/self/cwd")
        return place.removesuffix(_DELETED) if place.endswith(_DELETED) else None


def volume_path(path: str) -> str:
    return os.path.normpath("/" + path.lstrip("/")).lstrip("/")


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda digits: bytes([int(digits[1], 8)]), field))


def encode_path(path: str) -> bytes:
    """Turns a path in a request into the bytes by which the volume knows it."""
    return os.fsencode(volume_path(path))
