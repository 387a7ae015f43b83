"""What people and programs do on one device. Each method is one action, on whatever the device then shows."""

import random
from contextlib import suppress
from unittest.mock import AsyncMock

import trio

from oceanfs.api.actions import Restore
from oceanfs.api.retention import CollectGarbage, DropHistory
from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.commands.files.restoring import restore
from oceanfs.commands.history.retention import collect_garbage, drop_history
from oceanfs.errors import OceanError
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.file_draft import SPILL_BYTES
from oceanfs.volume.files import OVERWRITE, READ
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import list_snapshots
from oceanfs.volume.working import Attributes
from testkit.lone_voter import context_of
from testkit.simulation.collection.referee import DataLost, kept_versions

MAX_FILES, MAX_HANDLES = 8, 3


class User:
    """The simulated user of one device, from a start of that device until it is killed."""

    def __init__(self, host, referee):
        self._host, self._referee, self._disk, self._device = host, referee, host.disk, host.device
        self._retrying, self._held = host.device.fetcher.retrying, {}
        """The stamp that each handle had when it was opened, if the device held all of the file."""

    async def act(self):
        at_once = [self.create] * 4 + [self.delete] * 4 + [self.patch] * (3 if self._device.evictor is None else 9)
        at_once += [self.open, self.open_and_delete, self.stream, self.snapshot]
        deed = random.choice([*at_once, self.close, self.close, self.restore, self.restore])
        self._referee.counts[deed.__name__] += 1
        with suppress(Unavailable):
            await (self._retrying(deed) if deed in at_once else deed())

    def create(self, suffix=None, data=None):
        """Often with what was deleted lately, so that it deduplicates against garbage."""
        if len(self._disk.paths()) < MAX_FILES or suffix is not None:
            fresh = random.randbytes(5000), random.randbytes(90_000)
            data = data or random.choice([*fresh, *list(self._referee.deleted.values())[-2:]])
            stamp = self._referee.stamp(data)
            name = f"{stamp % 10**6}{random.choice(['', '', '', '.tmp']) if suffix is None else suffix}"
            self._disk.put(name, data)
            self._note(self._disk.ino(name), stamp, name)
            return name
        return None

    def delete(self, name=None):
        if name := name or self._some_file():
            inode = self._disk.stat(name)
            self._disk.unlink(name)
            self._referee.owed.pop(inode.mtime_ns, None)
            if inode.content.ref:
                self._referee.deleted[name_in(inode.content.ref)] = self._referee.data[inode.mtime_ns]

    async def write_again(self, data):
        await trio.sleep(random.uniform(0, 0.03))
        self._referee.counts["writes of what is being swept"] += 1
        with suppress(Unavailable):
            await self._retrying(self.create, "", data)

    def patch(self, name=None):
        """Without reading it, so a lazy device need not hold the file."""
        if name := name or self._some_file():
            self._write(self._disk.ino(name), random.randrange(2000), random.randbytes(500), name)

    def open(self):
        if len(self._disk.handles) < MAX_HANDLES and (name := self._some_file()):
            self._open(name, READ)

    def open_and_delete(self):
        if len(self._disk.handles) < MAX_HANDLES and (name := self._some_file()):
            self._open(name, READ)
            self.delete(name)

    def stream(self):
        """To a file with no name, and so much that some of it is in blocks which only a buffer names."""
        if not self._disk.handles and self._device.evictor is None:
            handle = self._open(name := self.create(""), OVERWRITE)
            self.delete(name)
            self._write(handle.ino, 0, random.randbytes(SPILL_BYTES))
            self._write(handle.ino, SPILL_BYTES, b"more")

    def snapshot(self):
        folder = self._device.workspace
        if names := list_snapshots(self._disk.layers.shared):
            folder.delete_snapshot(min(names).decode())
        else:
            folder.create_snapshot(f"s{random.getrandbits(32)}")

    async def close(self):
        if self._disk.handles:
            await self.read_and_close(random.choice(self._disk.handles))

    async def read_and_close(self, handle):
        def read():
            self._disk.node_store.keyed_store.forget()
            try:
                return self._disk.working.stat(handle.ino).mtime_ns, self._disk.read(handle)
            except MissingBlock:
                if handle.access is OVERWRITE or self._held.get(handle) == self._disk.working.stat(handle.ino).mtime_ns:
                    raise DataLost(f"{self._host.name} cannot read an open file that it held") from None
                raise

        self._referee.check_file(f"a file open on {self._host.name}", *await self._retrying(read), may_have_gaps=True)
        self._disk.close(handle)

    async def restore(self):
        """From the oldest version that is kept, which is about to go."""
        if self._device.evictor is None:
            oldest = kept_versions(self._device)[0]
            if self._disk.store.is_whole(oldest.root.name):
                names = [
                    name for name, _ in Records(self._device.workspace.timeline.version(oldest.number).tree).entries(1)
                ]
                if names and b".incomplete-" not in (name := random.choice(names)):
                    self._referee.restored.add(name.decode().split(".")[0])
                    with suppress(OceanError):
                        await restore(context_of(self._device), Restore(name.decode(), str(oldest.number)), AsyncMock())

    def _open(self, name, access):
        self._disk.files.flush(self._disk.ino(name))
        inode, handle = self._disk.stat(name), self._disk.open(name, access)
        if self._device.evictor is None and self._disk.store.is_whole(name_in(inode.content.ref)):
            self._held[handle] = inode.mtime_ns
        return handle

    def _some_file(self):
        return random.choice([name for name in self._disk.paths() if ".incomplete-" not in name] or [None])

    def _write(self, ino, offset, piece, name=None):
        referee, old = self._referee, self._disk.working.stat(ino).mtime_ns
        self._disk.working.write(ino, offset, piece, old)
        data = referee.data[old]
        referee.owed.pop(old, None)
        self._note(ino, referee.stamp(data[:offset] + piece + data[offset + len(piece) :]), name)

    def _note(self, ino, stamp, name):
        self._disk.working.set_attributes(ino, Attributes(mtime_ns=stamp), stamp)
        if name is not None:
            self._referee.owed[stamp] = name


async def collect(host, referee):
    context = context_of(host.device)
    with suppress(OceanError):
        if random.random() < 0.1:
            with trio.move_on_after(1):
                await drop_history(context, DropHistory())
                referee.counts["drop_history"] += 1
        if random.random() < 0.3:
            await collect_garbage(context, CollectGarbage(force=not referee.is_patient and random.random() < 0.5))
        else:
            await host.device.collector.collect(force=False)
