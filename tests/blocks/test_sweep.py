"""OCEANFS_SWEEP_SEEDS=N runs the model with N seeds."""

import os
from functools import partial
from itertools import count
from random import Random

import lmdb
import pytest
import trio

from oceanfs.blocks.erasure import ErasureOutcome, erase_remains
from oceanfs.blocks.names import name_for
from oceanfs.blocks.packs import PackLog
from oceanfs.blocks.reachability import MarkSet
from oceanfs.blocks.scrub import check_packs
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import RowChange
from oceanfs.blocks.sweep import Sweep
from tests.blocks.samples import add, block, holds, state

SEEDS = range(int(os.environ.get("OCEANFS_SWEEP_SEEDS", "2")))


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch, small_packs):
    """Without threads, the steps of a sweep can be counted."""

    async def in_place_of_a_thread(function, *arguments):
        await trio.lowlevel.checkpoint()
        return function(*arguments)

    monkeypatch.setattr(trio.to_thread, "run_sync", in_place_of_a_thread)
    monkeypatch.setattr(os, "fdatasync", lambda descriptor: None)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(lmdb, "open", partial(lmdb.open, sync=False))


class Model:
    """Rows, and trees from so few leaves that new ones often repeat garbage."""

    def __init__(self, disk, seed):
        self.disk, self.random = disk, Random(seed)
        self.blocks, self.roots, self.rows = {}, {}, {}

    def change(self, times=1):
        for _ in range(times):
            self.roots[self.random.randrange(3)] = name_for(self._tree(2))
            rows = {b"k/%d" % self.random.randrange(8): self.random.choice([None, b"a", b"b"]) for _ in range(2)}
            self.disk.store.write(RowChange(*row) for row in rows.items())
            self.rows |= rows

    def below(self, name):
        return {name}.union(*map(self.below, children_of(self.blocks[name])))

    @property
    def live(self):
        return set().union(*map(self.below, self.roots.values()))

    async def sweep(self):
        marking = MarkSet(self.disk.store)
        await marking.add(list(self.roots.values()))
        self.change()
        marking.add_at_once(self.roots.values())
        return Sweep(self.disk.store, marking.marked)

    def check(self):
        store = self.disk.store
        assert state(store) == {key: value for key, value in self.rows.items() if value is not None}
        assert holds(store, *(self.blocks[name] for name in self.live))
        for name in filter(store.is_whole, self.blocks):
            assert holds(store, *(self.blocks[each] for each in self.below(name)))

    def check_through_restarts(self):
        self.check()
        for loses_index in (False, True):
            self.disk.kill()
            if loses_index:
                self.disk.lose_index()
            self.disk.open()
            self.check()

    def _tree(self, height):
        children = [self._tree(height - 1) for _ in range(self.random.randint(1, 2) if height else 0)]
        stored = block(0 if height else self.random.randrange(12), *children)
        self.disk.store.add_block(name_for(stored), stored, made_here=True)
        self.blocks[name_for(stored)] = stored
        return stored


async def run_with(sweep, at_step):
    """Calls `at_step` each time that the sweep yields, and stops it if that returns true. True if it finished."""
    steps, original = count(), trio.lowlevel.checkpoint

    async def checkpoint():
        if at_step(next(steps)):
            scope.cancel()
        await original()

    with pytest.MonkeyPatch.context() as patch, trio.CancelScope() as scope:
        patch.setattr(trio.lowlevel, "checkpoint", checkpoint)
        await sweep.run()
    return not scope.cancelled_caught


@pytest.mark.parametrize("seed", SEEDS)
async def test_collections_amid_writes_keep_what_is_live_and_bring_nothing_back(disk, seed):
    model = Model(disk, seed)

    def meanwhile(step):
        if model.random.random() < 0.15:
            model.change()
        disk.store.index.is_trusted &= model.random.random() > 0.01

    for _ in range(5):
        model.change(8)
        assert await run_with(await model.sweep(), meanwhile)
        model.check()
        if model.random.random() < 0.5:
            model.check_through_restarts()
    model.change(8)
    assert await Sweep(disk.store, model.live).run() > 0
    assert set(disk.store.catalog.names()) == model.live
    model.check_through_restarts()


@pytest.mark.parametrize("then", ["killed", "run again"])
async def test_a_sweep_stopped_at_any_step_loses_nothing(disk, tmp_path, then):
    for stop in count():
        disk.close()
        disk.directory = tmp_path / f"stopped-{stop}"
        disk.open()
        (model := Model(disk, 0)).change(7)
        await disk.store.checkpoint()
        if await run_with(sweep := await model.sweep(), stop.__eq__):
            break
        model.change()
        if then == "run again":
            await sweep.run()
            disk.close()
            assert not disk.open().rebuilds
        model.check_through_restarts()
    assert stop > 10


class Erasure:
    """Erases the remains in every pack that the store has now."""

    def __init__(self, store):
        self.store, self.numbers = store, store.packs.numbers()
        store.packs.end_pack()
        store.write([RowChange(b"erasing", b"")])

    async def run(self):
        for number in reversed(self.numbers):
            assert await erase_remains(self.store, number) is ErasureOutcome.CLEAN


async def test_an_erasure_killed_at_any_step_needs_no_rebuild_and_the_next_leaves_no_remains(
    disk, tmp_path, monkeypatch
):
    monkeypatch.setattr("oceanfs.blocks.sweep.KEPT_IF_LIVE", 0)
    for stop in count():
        disk.close()
        disk.directory = tmp_path / f"stopped-{stop}"
        disk.open().write([RowChange(b"row", b"an earlier value")])
        disk.store.write([RowChange(b"row", None)])
        (model := Model(disk, 0)).change(4)
        await Sweep(disk.store, model.live).run()
        has_finished = await run_with(Erasure(disk.store), stop.__eq__)
        disk.kill()
        assert (disk.open().rebuilds, disk.store.loss_found_s) == (0, None)
        model.check()
        await Sweep(disk.store, model.live).run()
        await Erasure(disk.store).run()
        stored = b"".join(pack.read_bytes() for pack in disk.packs)
        assert {name for name, data in model.blocks.items() if data in stored} == model.live != set(model.blocks)
        assert b"an earlier value" not in stored
        model.check_through_restarts()
        if has_finished:
            break
    assert stop > 10


async def test_an_erasure_leaves_a_pack_with_no_remains_alone_and_one_with_a_damaged_live_block(disk, monkeypatch):
    monkeypatch.setattr("oceanfs.blocks.sweep.KEPT_IF_LIVE", 0)
    for seed in (1, 2):
        add(disk.store, block(seed))
        disk.store.packs.end_pack()
    add(disk.store, block(3))
    assert await erase_remains(disk.store, 1) is ErasureOutcome.UNSWEPT
    await Sweep(disk.store, set(disk.store.catalog.names())).run()
    disk.rot(block(2))
    first, second = disk.store.packs.numbers()[:2]
    assert await erase_remains(disk.store, first) is ErasureOutcome.CLEAN
    assert await erase_remains(disk.store, second) is ErasureOutcome.DAMAGED
    assert disk.store.packs.numbers()[:2] == [first, second]


async def test_a_block_that_one_read_of_its_pack_missed_is_still_carried(disk, monkeypatch):
    add(disk.store, block(1), block(2), block(3))
    reads, original = count(), PackLog.records_in

    def failing_once(packs, end):
        is_first = next(reads) == 0
        return [record for record in original(packs, end) if not is_first or record.payload != block(1)]

    monkeypatch.setattr(PackLog, "records_in", failing_once)
    assert await Sweep(disk.store, {name_for(block(1))}).run() > 0
    assert holds(disk.store, block(1))


async def test_the_remains_of_a_live_block_are_not_destroyed(disk):
    add(disk.store, block(1), block(2), block(3))
    disk.rot(block(1))
    first = disk.packs[0]
    await Sweep(disk.store, {name_for(block(1))}).run()
    assert first.exists()
    assert disk.store.catalog.damaged == {name_for(block(1))}


async def test_the_copies_of_the_state_that_mending_made_are_collected(disk):
    disk.store.write([RowChange(b"k/a", b"1")])
    for seed in range(5):
        add(disk.store, block(seed))
        disk.rot(block(seed))
        await check_packs(disk.store, disk.store.catalog.pack_ends())
    disk.store.write([RowChange(b"k/a", b"the only value")])
    await Sweep(disk.store, set()).run()
    assert sum(pack.read_bytes().count(b"the only value") for pack in disk.packs) == 2  # itself and its echo
