"""Cuts the power at every write point of a device's life.

OCEANFS_POWER_SEEDS=N runs N longer lives, and tries every fate of the unsynced writes at each point.
"""

import os
import shutil
from contextlib import closing
from random import Random

import pytest
import trio

from oceanfs.blocks.packs import Flush, PackLog
from oceanfs.blocks.store import Store
from oceanfs.commands.upkeep.fsck import fsck
from testkit.lone_voter import LoneVoter, found
from tests.power.images import FATES, drop_all, image_after, keep_some_names, lay_out
from tests.power.recorder import Entry, IndexCommit, Recorder, Sync, Truncate, Write
from tests.power.workload import Workload, rows_of

SEEDS = int(os.environ.get("OCEANFS_POWER_SEEDS", "0"))


class Broken(Exception):
    pass


def require(holds, what):
    if not holds:
        raise Broken(what)


async def record(directory, seed, extra_steps=0):
    found(directory)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("trio._core._run._r", Random(seed))
        workload = Workload(directory, seed, patch)
        recorder = Recorder(directory, patch, workload.promises)
        await workload.run(extra_steps)
    return workload, recorder


async def check(directory, workload, promises):
    with closing(Store(directory)) as store:
        rows, was_rebuilt = rows_of(store), store.rebuilds
        require(hash(rows) in workload.row_sets, "the store never had these rows")
        solo = LoneVoter(store)
        standing, shown = solo.device.eligibility, solo.contents()
        require(shown in workload.states[: promises.states.stop], "the volume was never in this state")
        require(shown in workload.states[promises.states], "what was fsynced is lost")
        require(standing.clone_detector.remembers(promises.spoken), "a vote is forgotten")
        require(not standing.abstains, "a crash is taken for a copy")
        async with trio.open_nursery() as nursery:
            solo.start(nursery)
            findings, before = await fsck(solo.device, repair=False), solo.ledger.tip.number
            solo.put("afterwards", b"more")
            await solo.commit()
            nursery.cancel_scope.cancel()
        require(not (findings.lost or findings.faults or store.catalog.damaged), "fsck is not clean")
        require(solo.ledger.tip.number > before, "nothing commits")
        rows = rows_of(store)
    with closing(Store(directory, distrust_index=not was_rebuilt)) as store:
        require(rows_of(store) == rows, "the packs and the index disagree")


async def cut_power_everywhere(directory, workload, recorder, fates_at):
    """Returns how many different images it checked."""
    seen = set()
    for point in range(recorder.first_point, len(recorder.events) + 1):
        promises = recorder.promises[point] if point < len(recorder.events) else workload.promises()
        for fate in fates_at(point):
            image = image_after(recorder.events[:point], fate, Random(point))
            if (case := hash((*image.items(), promises.states.start, promises.spoken))) in seen:
                continue
            seen.add(case)
            lay_out(image, directory)
            try:
                await check(directory, workload, promises)
            except Exception as error:
                error.add_note(f"after write point {point}, with {fate.__name__}")
                raise
            shutil.rmtree(directory)
    return len(seen)


@pytest.mark.parametrize("seed", range(SEEDS or 1))
async def test_power_lost_at_any_write_point_loses_nothing_promised(tmp_path, seed, record_property):
    workload, recorder = await record(tmp_path / "store", seed, 12 if SEEDS else 0)
    assert workload.freed_bytes > 0
    assert {type(event) for event in recorder.events} == {Entry, Write, Truncate, Sync, IndexCommit}

    def fates_at(point):
        return FATES if SEEDS else (drop_all, FATES[1 + point % (len(FATES) - 1)])

    images = await cut_power_everywhere(tmp_path / "image", workload, recorder, fates_at)
    record_property("points", points := len(recorder.events) - recorder.first_point)
    record_property("images", images)
    assert images > points / 2


async def no_sync(store):
    await trio.lowlevel.checkpoint()


async def delete_without_sync(packs, number, delete=PackLog.delete):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("oceanfs.blocks.packs.sync_directory", lambda directory: None)
        await delete(packs, number)


REMOVED_SYNCS = {
    "of the mark of a stale index": ("oceanfs.blocks.store.sync_directory", lambda directory: None),
    "after a pack is deleted": ("oceanfs.blocks.packs.PackLog.delete", delete_without_sync),
    "of the packs": ("oceanfs.blocks.packs.Flush.run", lambda flush: None),
    "of a new pack's name": (
        "oceanfs.blocks.packs.Flush.run",
        lambda flush, run=Flush.run: run(Flush(flush.descriptors, None, flush.position)),
    ),
    "of the anchor's name": ("oceanfs.ledger.clone_detector.sync_directory", lambda directory: None),
    "before a pack is deleted": ("oceanfs.blocks.store.Store.vouch", no_sync),
}


async def cut_power_without(sync, directory, seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(*REMOVED_SYNCS[sync])
        patch.setattr("oceanfs.blocks.store.Store._log_twice", lambda store: None)  # a second copy can hide the fault
        workload, recorder = await record(directory / f"store-{seed}", seed)

    def fates_at(point):
        last = recorder.events[point - 1]

        def keep_last_name(event, random):
            return [event] if event is last or not isinstance(event, Entry) else []

        if isinstance(last, Entry) and last.file is None:
            return drop_all, keep_some_names, keep_last_name
        return (drop_all, keep_some_names) if isinstance(last, Sync) else ()

    await cut_power_everywhere(directory / "image", workload, recorder, fates_at)


@pytest.mark.parametrize("sync", REMOVED_SYNCS)
async def test_a_removed_sync_is_caught(tmp_path, sync):
    with pytest.raises(Broken):
        for seed in range(12):  # which life shows a fault depends on where its packs end, and so on records' sizes
            await cut_power_without(sync, tmp_path, seed)
