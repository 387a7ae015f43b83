"""Does in scratch directories what a device must do, so that `doctor` vouches only for what has worked."""

import errno
import mmap
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from oceanfs.api.protocol import socket_address
from oceanfs.blocks.allocation import allocate
from oceanfs.blocks.index import MAP_STEP_BYTES, LmdbIndex, NoAddressSpace
from oceanfs.blocks.names import name_for
from oceanfs.blocks.packs import PackLog, Position, RecordKind
from oceanfs.blocks.rows import IndexDamaged
from oceanfs.errors import OceanError
from oceanfs.mount.preflight import CannotMount
from oceanfs.statedir.directory import StateDirectory, write_private
from oceanfs.statedir.lock import locked_on_all_hosts

MOUNT_S = 30
RESERVE_BYTES = 64 << 10
DAEMON_BYTES = 256 << 20
"""A daemon wants about this much address space beyond a command's, for its threads and caches."""
_MOUNT = """
import sys, pyfuse3
pyfuse3.init(pyfuse3.Operations(), sys.argv[1], {"default_permissions", "noatime", "subtype=oceanfs-trial"})
pyfuse3.close()
"""


def try_mounting() -> None:
    """Mounts and unmounts an empty filesystem, in a process of its own so that libfuse's complaint can be read."""
    mountpoint = tempfile.mkdtemp(prefix="oceanfs-doctor-")
    try:
        command = [sys.executable, "-P", "-c", _MOUNT, mountpoint]
        tried = subprocess.run(command, capture_output=True, errors="replace", timeout=MOUNT_S, check=False)
    except subprocess.TimeoutExpired:
        raise CannotMount(f"A trial mount did not end in {MOUNT_S} s; see `sudo dmesg` for the reason.") from None
    finally:
        with suppress(OSError):
            os.rmdir(mountpoint)
    if tried.returncode:
        lines = tried.stderr.splitlines() or ["no reason was given"]
        reason = next((line for line in lines if line.startswith("fuse")), lines[-1])
        raise CannotMount(
            f"A trial mount failed ({reason}); in a container, add the capability SYS_ADMIN and lift its AppArmor or "
            "seccomp profile, and otherwise see `sudo dmesg`."
        )


def try_storing(directory: Path) -> None:
    """Raises an error that names the first thing which a state directory needs, and this filesystem cannot do."""
    step = "make a directory"
    try:
        with tempfile.TemporaryDirectory(prefix=".oceanfs-doctor-", dir=directory, ignore_cleanup_errors=True) as name:
            for step, attempt in _STEPS.items():  # noqa: B007 -- the error names it
                attempt(Path(name))
    except IndexDamaged as error:
        raise OceanError(f"Cannot {step} in {directory} ({error}); choose another disk with --state.") from None
    except OSError as error:
        if isinstance(error, OceanError) or error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        advice = "repair the disk" if error.errno in (errno.EROFS, errno.EIO) else "choose another disk with --state"
        raise OceanError(f"Cannot {step} in {directory} ({error.strerror}); {advice}.") from None


def try_mapping(state: StateDirectory) -> None:
    """Raises NoAddressSpace unless this process's limits leave room for the device's index and its daemon."""
    map_bytes = MAP_STEP_BYTES
    with suppress(OSError):
        map_bytes += (state.store / "index/data.mdb").stat().st_size
    try:
        mmap.mmap(-1, map_bytes + DAEMON_BYTES, mmap.MAP_PRIVATE, prot=0).close()
    except (OSError, OverflowError):
        raise NoAddressSpace(map_bytes + DAEMON_BYTES) from None


def _lock(scratch: Path) -> None:
    with locked_on_all_hosts(scratch):
        pass


def _log(scratch: Path) -> None:
    with closing(PackLog(scratch / "packs")) as packs:
        position = packs.append(RecordKind.BLOCK, name_for(data := os.urandom(100)), data)
        packs.begin_flush().run()
        _require(packs.read(position, len(data)) == data)


def _index(scratch: Path) -> None:
    with closing(LmdbIndex(scratch / "index", lambda: _require(False))) as index:
        for value in (b"first", b"second"):  # the second shows whether the map follows writes to the file
            index.set(b"key", value)
            index.freeze(Position(1))
            index.save_frozen()
            index.drop_frozen()
            _require(index.get(b"key") == value)


def _reserve(scratch: Path) -> None:
    if allocate(scratch / "reserve", 0, RESERVE_BYTES) < RESERVE_BYTES:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _listen(scratch: Path) -> None:
    with socket.socket(socket.AF_UNIX) as listener, socket_address(scratch) as address:
        listener.bind(address)


def _require(is_as_written: bool) -> None:
    if not is_as_written:
        raise OSError(errno.EIO, "what was written does not read back")


_STEPS = {
    "replace a file durably": lambda scratch: write_private(scratch / "file", b"data"),
    "lock a file": _lock,
    "write and sync a pack": _log,
    "map and update an index": _index,
    "reserve space": _reserve,
    "make a socket": _listen,
}
