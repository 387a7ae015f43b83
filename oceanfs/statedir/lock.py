"""Keeps a state directory to one process, even when several hosts share it, as they do a home directory on NFS.

No one lock works everywhere, so a holder takes them all:

    flock on the directory   among this host's processes, even if somebody deletes the files below
    flock on `lock`          between hosts, where the filesystem passes that on
    fcntl on `lock.fcntl`    between an NFS server and its clients, whose locks are all of this kind to it
    a lease in `lock`        where each host keeps its locks to itself, as with sshfs or NFS with `nolock`

The lease is the holder's record of itself. On a filesystem that other hosts may share, the holder keeps changing it.
"""

import errno
import fcntl
import json
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from oceanfs.api.mount_table import filesystem_type
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.errors import OceanError

log = logging.getLogger(__name__)

LEASE_FILE, FCNTL_FILE = "lock", "lock.fcntl"
RENEW_S, LEASE_S = 1.0, 10.0
SETTLE_S = 0.1
"""Of two hosts that write their leases at once, the earlier finds the later's after this long."""
_RECORD_BYTES = 512
"""The file keeps this length, since another host may have cached it."""
_SHAREABLE = frozenset({"nfs", "nfs4", "fuse", "virtiofs", "9p", "cifs", "smb3", "vboxsf", "ceph", "afs", "lustre"})
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class InUse(OceanError):
    """Another process on this host has locked the state directory."""

    def __init__(self, state: Path) -> None:
        super().__init__(
            f"Another oceanfsd is already using {state}; stop it with `oceanfs-ctl stop`, or choose another directory "
            "with --state."
        )


class InUseElsewhere(OceanError):
    """A process on another host has locked the state directory."""

    def __init__(self, state: Path, lease: "_HostLease | None") -> None:
        super().__init__(
            f"{state} is in use on another host{f', {lease.host!r}' if lease else ''}; run `oceanfs-ctl stop` there, "
            "or make this host a device of its own, with OCEANFS_STATE set to a directory on its own disk."
        )


@dataclass(frozen=True, slots=True)
class _HostLease:
    host: str
    view: str
    """This names a boot and a mounted filesystem. Processes with the same view meet at the lock on the directory."""
    holder: str
    predecessor: str | None
    """The holder before, whose record stays if the disk is too full for this one."""
    renewals: int | None
    """This is None on a local filesystem, where the record is written only once."""


def is_shareable(path: Path) -> bool:
    """Whether the path is on a kind of filesystem that other hosts may have mounted too."""
    return filesystem_type(path).partition(".")[0] in _SHAREABLE


@contextmanager
def locked_on_this_host(state: Path) -> Iterator[None]:
    """This writes nothing. Like the other locks of the kernel, it ends with its holder however that ends."""
    descriptor = os.open(state, os.O_RDONLY | os.O_DIRECTORY)
    try:
        if not _try(fcntl.flock, descriptor):
            raise InUse(state)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def locked_on_all_hosts(state: Path) -> Iterator[None]:
    with locked_on_this_host(state), _other_hosts_excluded(state), _leased(state):
        yield


def require_unused_elsewhere(state: Path) -> None:
    """Raises InUseElsewhere if another host has the directory. It locks nothing unless such a host's lease is there."""
    with suppress(OSError, InUse):
        if _foreign_lease(state) is not None:
            with locked_on_this_host(state), _other_hosts_excluded(state):
                pass


def remove_lock_files(state: Path) -> None:
    """Call this only with the lock held, on a directory that has no volume."""
    for name in (LEASE_FILE, FCNTL_FILE):
        (state / name).unlink(missing_ok=True)


@contextmanager
def _other_hosts_excluded(state: Path) -> Iterator[None]:
    with ExitStack() as held:
        for name, lock in ((LEASE_FILE, fcntl.flock), (FCNTL_FILE, fcntl.lockf)):
            try:
                descriptor = os.open(state / name, os.O_RDWR | os.O_CREAT, 0o600)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT) and not is_shareable(state):
                    continue  # only a daemon can make room on a full disk
                raise
            held.callback(os.close, descriptor)
            if not _try(lock, descriptor):
                lease = _read(state)  # a server may hold the lock of a process that was killed here a moment ago
                raise InUse(state) if lease and lease.view == _view(state) else InUseElsewhere(state, lease)
            held.callback(_unlock, lock, descriptor)
        if (lease := _foreign_lease(state)) is not None and lease.renewals is not None:
            deadline_s = time.monotonic() + LEASE_S
            while (latest := _read(state)) == lease and time.monotonic() < deadline_s:
                time.sleep(RENEW_S / 4)
            if latest not in (None, lease):
                raise InUseElsewhere(state, latest)
        yield


@contextmanager
def _leased(state: Path) -> Iterator[None]:
    predecessor, renewals = last.holder if (last := _read(state)) else None, 0 if is_shareable(state) else None
    lease = _HostLease(os.uname().nodename, _view(state), os.urandom(8).hex(), predecessor, renewals)
    _write(state, lease)
    with ExitStack() as ending:
        if lease.renewals is not None:
            time.sleep(SETTLE_S)
            if rival := _rival_of(lease, state):
                raise InUseElsewhere(state, rival)
        ending.callback(_give_up, state, lease)
        if lease.renewals is not None:
            renewer = threading.Thread(target=_renew, args=(state, lease, over := threading.Event()), daemon=True)
            renewer.start()
            ending.callback(renewer.join)
            ending.callback(over.set)
        yield


def _renew(state: Path, lease: _HostLease, over: threading.Event) -> None:
    while not over.wait(RENEW_S):
        if rival := _rival_of(lease, state):
            log.warning("%r has taken %s, so this process ends", rival.host, state)
            os._exit(1)  # an orderly end would write to packs that are now the other's
        _write(state, lease := replace(lease, renewals=(lease.renewals or 0) + 1))


def _give_up(state: Path, lease: _HostLease) -> None:
    if not _rival_of(lease, state):
        _write(state, None)


def _try(lock: Callable[[int, int], object], descriptor: int) -> bool:
    """Returns false if another process has the lock. On a filesystem with no such locks, the lease must do."""
    try:
        lock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        if error.errno not in _NO_LOCKS:
            raise
    return True


def _unlock(lock: Callable[[int, int], object], descriptor: int) -> None:
    """Waits for the server to let go, which closing the file may leave for later."""
    with suppress(OSError):
        lock(descriptor, fcntl.LOCK_UN)


def _view(state: Path) -> str:
    return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {state.stat().st_dev}"


def _foreign_lease(state: Path) -> _HostLease | None:
    return lease if (lease := _read(state)) is not None and lease.view != _view(state) else None


def _rival_of(lease: _HostLease, state: Path) -> _HostLease | None:
    """Returns the lease that another host has written since this one began."""
    found = _read(state)
    return found if found is not None and found.holder not in (lease.holder, lease.predecessor) else None


def _read(state: Path) -> _HostLease | None:
    """Opens the file anew, which makes a network filesystem drop what it has cached."""
    with suppress(OSError, ValueError, Malformed), (state / LEASE_FILE).open("rb", buffering=0) as file:
        return build(_HostLease, json.loads(file.read(_RECORD_BYTES)))
    return None


def _write(state: Path, lease: _HostLease | None) -> None:
    """A failure is let pass, since a device must start on a full disk. Closing sends the record to the server."""
    with suppress(OSError), (state / LEASE_FILE).open("r+b", buffering=0) as file:
        file.write((json.dumps(asdict(lease)) if lease else "").encode().ljust(_RECORD_BYTES))
