"""Makes a long history with the daemon's own classes, in this process: through a mount it would take an hour."""

import stat
import time
from collections.abc import Sequence
from contextlib import closing

import trio

from oceanfs.blocks.store import Store
from oceanfs.device import Device
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from oceanfs.volume.inode import MOUNTING_USER, ROOT, Inode, Link, own_directory

UPDATES_PER_ELECTION = 100


def write_versions(state: StateDirectory, directory: str, names: Sequence[str], versions: int) -> None:
    """Each version rewrites one of the files with its own number. No daemon may be running."""
    with state.locked(), closing(Store(state.store)) as store:
        device = Device(load_identity(state.key_file), store)
        trio.run(_write, device, directory, names, versions)
        device.save()


async def _write(device: Device, directory: str, names: Sequence[str], versions: int) -> None:
    folder, now_ns = device.require_workspace(), time.time_ns()
    working, empty = folder.working, Inode(stat.S_IFREG | 0o644, MOUNTING_USER, MOUNTING_USER, now_ns, now_ns, now_ns)
    parent = working.names.create(Link(ROOT, directory.encode()), own_directory(now_ns))
    files = [working.names.create(Link(parent, name.encode()), empty) for name in names]
    async with trio.open_nursery() as nursery:
        nursery.start_soon(device.run)
        for number in range(1, versions + 1):
            working.write(files[number % len(files)], 0, b"%d\n" % number, time.time_ns())
            folder.publisher.publish()
            if number % UPDATES_PER_ELECTION == 0 or number == versions:
                await device.changed.until(lambda: not device.ledger.pending)
        assert folder.newest_version == versions
        nursery.cancel_scope.cancel()
