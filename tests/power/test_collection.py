"""What only memory, or only an uncommitted change, refers to must outlast a collection."""

import os
from contextlib import closing
from random import Random

import pytest

from oceanfs.blocks.names import name_in
from oceanfs.blocks.reachability import DamageFinder
from oceanfs.blocks.store import Store
from oceanfs.commands.upkeep.fsck import fsck
from oceanfs.errors import OceanError
from testkit.lone_voter import LoneVoter, found, running

DATA = Random(0).randbytes(300_000)


@pytest.fixture
def directory(tmp_path):
    found(tmp_path / "store")
    return tmp_path / "store"


async def commit_file(solo, path, data=DATA):
    solo.put(path, data)
    await solo.commit()
    return name_in(solo.layers.inode(solo.ino(path)).content.ref)


async def collect(solo):
    await solo.drop_history()
    return await solo.device.collector.collect(force=False)


async def is_stored(solo, root):
    """Asks the packs, since a read could be answered from a cache."""
    return await DamageFinder(solo.store).is_sound(root)


async def test_a_deleted_file_is_kept_until_it_is_closed(directory):
    async with running(directory) as solo:
        root, handle = await commit_file(solo, "file"), solo.open("file")
        solo.unlink("file")
        solo.write(handle, len(DATA), more := DATA[::-1])
        await collect(solo)
        assert solo.read(handle) == DATA + more
        root = name_in(solo.layers.inode(handle.ino).content.ref)
        assert await is_stored(solo, root)
        solo.close(handle)
        assert await collect(solo) > len(DATA)
        assert not solo.store.has(root)


async def test_a_named_snapshot_is_kept_until_it_is_deleted(directory):
    async with running(directory) as solo:
        root = await commit_file(solo, "file")
        solo.workspace.create_snapshot("before")
        solo.unlink("file")
        await collect(solo)
        assert await is_stored(solo, root)
        solo.workspace.delete_snapshot("before")
        await collect(solo)
        assert not solo.store.has(root)


async def test_pending_updates_and_ignored_files_are_kept_and_commit_later(directory):
    async with running(directory) as solo:
        await solo.drop_history()
    with closing(Store(directory)) as store:
        idle = LoneVoter(store)
        for data in (DATA, DATA[::-1]):
            idle.put("file", data)
            idle.workspace.publisher.publish()
        idle.put("local.tmp", DATA[1:])
        await idle.device.collector.collect(force=True)
        assert len(idle.ledger.pending) >= 2
    async with running(directory, distrust_index=True) as solo:
        await solo.commit()
        assert solo.contents() == {"file": DATA[::-1], "local.tmp": DATA[1:]}
        assert not (await fsck(solo.device, repair=False)).lost


async def test_damage_that_hides_what_is_needed_stops_a_collection(directory):
    async with running(directory) as solo:
        place = solo.store.catalog.place(await commit_file(solo, "file"))
        with (directory / "packs" / f"{place.position >> 32:08}.pack").open("r+b") as pack:
            os.pwrite(pack.fileno(), b"rot", place.position & 0xFFFFFFFF)
        with pytest.raises(OceanError, match="Damage hides"):
            await collect(solo)
        assert (await fsck(solo.device, repair=False)).paths == [b"file"]
