"""A device's life, with a note of each state that it passes through and of what it has promised to keep."""

from dataclasses import dataclass
from random import Random

import trio

from oceanfs.blocks.catalog import FIRST_STATE_KEY
from oceanfs.blocks.index import END
from oceanfs.blocks.store import Store
from oceanfs.net.messages import VoteCounter
from testkit.lone_voter import running


@dataclass(frozen=True, slots=True)
class Promises:
    states: slice
    """From the last that was fsynced to the last that has been."""
    spoken: VoteCounter | None
    """The votes that were free to be sent."""


def rows_of(store):
    return frozenset((key, store.get(key)) for key in store.index.keys(FIRST_STATE_KEY, END))


class Workload:
    def __init__(self, directory, seed, patch):
        self._directory, self._random = directory, Random(seed)
        self._solo, self._fsynced = None, 0
        self.states, self.row_sets = [{}], set()
        self.freed_bytes = 0
        write = Store.write

        def noted_write(store, changes):
            self.row_sets.add(hash(rows_of(store)))
            write(store, changes)
            self.row_sets.add(hash(rows_of(store)))

        patch.setattr(Store, "write", noted_write)

    def promises(self):
        spoken = self._solo and self._solo.device.eligibility.clone_detector.counter
        return Promises(slice(self._fsynced, len(self.states)), spoken)

    async def run(self, extra_steps):
        async with running(self._directory) as self._solo:
            await self._steps(self._put, self._put_ignored, self._fsync, self._overwrite, self._commit, self._put)
            await self._steps(self._checkpoint, self._rename, self._fsync_while_writing, self._put, self._delete)
            await self._random_steps(extra_steps)
            await self._steps(self._collect_while_writing, self._put, self._fsync, self._overwrite)
        self._fsynced = len(self.states) - 1
        async with running(self._directory, distrust_index=True) as self._solo:
            await self._random_steps(extra_steps)
            await self._steps(self._put, self._fsync)

    async def _random_steps(self, count):
        steps = [self._put, self._put_ignored, self._overwrite, self._rename, self._delete, self._fsync, self._commit]
        steps = [*steps, *steps, self._checkpoint, self._fsync_while_writing, self._collect_while_writing]
        await self._steps(*self._random.choices(steps, k=count))

    async def _steps(self, *steps):
        for step in steps:
            if (waiting := step()) is not None:
                await waiting
            else:
                self.states.append(self._solo.contents())

    def _data(self):
        return self._random.randbytes(self._random.choice([30, 2500, 7000]))

    def _some_file(self):
        files = [path for path, data in self.states[-1].items() if data is not None and not path.endswith(".tmp")]
        return self._random.choice(files or [None]) or self._put_at("first")

    def _put_at(self, path):
        self._solo.put(path, self._data())
        return path

    def _put(self):
        self._put_at(f"{self._random.choice('de')}/{self._random.randrange(4)}")

    def _put_ignored(self):
        self._put_at(f"d/{self._random.randrange(2)}.tmp")

    def _overwrite(self):
        handle = self._solo.open(self._some_file())
        self._solo.write(handle, self._random.randrange(3000), self._data())
        self._solo.close(handle)

    def _rename(self):
        self._solo.rename(self._some_file(), f"moved-{self._random.randrange(2)}")

    def _delete(self):
        self._solo.unlink(self._some_file())

    async def _fsync(self):
        newest = len(self.states) - 1
        await self._solo.workspace.publisher.make_durable()
        self._fsynced = max(self._fsynced, newest)

    async def _commit(self):
        await self._solo.commit()

    async def _checkpoint(self):
        await self._solo.store.checkpoint()

    async def _fsync_while_writing(self):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._fsync)
            for _ in range(self._random.randrange(1, 4)):
                await trio.lowlevel.checkpoint()
            await self._steps(self._put, self._fsync)

    async def _collect_while_writing(self):
        async def write_meanwhile():
            for _ in range(self._random.randrange(60)):
                await trio.lowlevel.checkpoint()
            await self._steps(self._put, self._fsync)

        await self._solo.drop_history()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(write_meanwhile)
            self.freed_bytes += await self._solo.device.collector.collect(force=False)
