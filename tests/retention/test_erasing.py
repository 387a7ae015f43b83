"""Dropped history leaves nothing in a store of any size. Here the packs are small, and so is the first step."""

import os
from random import Random

import pytest
import trio

from oceanfs.blocks.names import name_in
from oceanfs.blocks.reachability import MarkSet
from oceanfs.blocks.space import Space
from oceanfs.commands.status.past_cautions import past_cautions
from oceanfs.commands.upkeep.fsck import fsck
from testkit.lone_voter import found, running

PACK_BYTES = 200_000


@pytest.fixture
def directory(tmp_path, monkeypatch):
    monkeypatch.setattr("oceanfs.blocks.packs.PACK_BYTES", PACK_BYTES)
    monkeypatch.setattr("oceanfs.blocks.sweep.KEPT_IF_LIVE", 0.1)
    monkeypatch.setattr("oceanfs.upkeep.eraser.FIRST_STEP_BYTES", PACK_BYTES)
    monkeypatch.setattr("oceanfs.upkeep.eraser.BUSY_SHARE", 1)
    monkeypatch.setattr("oceanfs.upkeep.eraser.TICK_S", 0.01)
    monkeypatch.setattr("oceanfs.upkeep.collector.TICK_S", 0.01)
    monkeypatch.setattr("oceanfs.upkeep.collector.BUSY_SHARE", 1)
    found(tmp_path / "store")
    return tmp_path / "store"


async def bury_a_secret(solo):
    """Saves a secret among many other files, and returns its sealed blocks."""
    blocks, random = [], Random(0)
    for number in range(8):
        solo.put(f"bulk-{number}", random.randbytes(PACK_BYTES))
        if number in (1, 2):
            solo.put("secret", random.randbytes(5000))
            solo.workspace.publisher.publish()
            await (marking := MarkSet(solo.store)).add([name_in(solo.layers.inode(solo.ino("secret")).content.ref)])
            blocks += map(solo.store.read_block, marking.marked)
    await solo.commit()
    return blocks


def remains(directory, blocks):
    stored = b"".join(path.read_bytes() for path in (*directory.glob("packs/*"), *directory.glob("index/*")))
    return [each for each in blocks if each in stored]


def caution(solo):
    return next((str(each) for each in past_cautions(solo.device) if each.kind == "erasing"), None)


async def in_the_background(solo):
    eraser = solo.device.eraser

    def is_done():
        return eraser.request() is None and not eraser._is_unfinished

    with trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(eraser.run)
            nursery.start_soon(solo.device.collector.run)
            await eraser.changed.until(is_done)
            nursery.cancel_scope.cancel()


@pytest.mark.parametrize("distrust_index", [False, True])
async def test_an_old_secret_goes_in_the_background_after_a_restart(directory, distrust_index):
    async with running(directory) as solo:
        blocks = await bury_a_secret(solo)
        solo.unlink("secret")
        await solo.drop_history()
        await solo.device.collector.collect(force=False)
        assert remains(directory, blocks) == blocks
        assert "goes on in the background" in caution(solo)
        contents = solo.contents()
    async with running(directory, distrust_index=distrust_index) as solo:
        assert caution(solo)
        await in_the_background(solo)
        assert (remains(directory, blocks), solo.contents()) == ([], contents)
        assert not (await fsck(solo.device, repair=False)).lost


async def test_a_secret_that_was_open_goes_when_it_is_closed_and_so_do_its_logged_appends(directory):
    async with running(directory) as solo:
        blocks, handle = await bury_a_secret(solo), solo.open("secret")
        for _ in range(2):
            solo.working.append(handle.ino, os.urandom(500), solo.now_ns())
            solo.working.log_changes()
        logged = solo.store.get(max(solo.store.keys(b"appends/")))
        await solo.store.checkpoint()
        solo.unlink("secret")
        solo.workspace.publisher.publish()
        await solo.drop_history()
        await in_the_background(solo)
        assert len(solo.read(handle)) == 6000
        blocks.append(solo.store.read_block(name_in(solo.layers.inode(handle.ino).content.ref)))
        assert remains(directory, [*blocks, logged]) == blocks[-1:]
        solo.close(handle)
        await in_the_background(solo)
        assert remains(directory, blocks) == []


async def test_erasing_waits_on_a_short_disk_where_deleting_a_pack_frees_nothing(directory, monkeypatch):
    async with running(directory) as solo:
        blocks, store, eraser = await bury_a_secret(solo), solo.store, solo.device.eraser
        solo.unlink("secret")
        await solo.drop_history()
        await solo.device.collector.collect(force=False)
        with monkeypatch.context() as patch:
            patch.setattr(Space, "pack_bytes", PACK_BYTES)
            patch.setattr(Space, "spare_bytes", property(lambda _: -store.appended_bytes))
            store.appended_bytes, append = 0, store.packs.append

            def counted(kind, name, payload):
                store.appended_bytes += len(payload)
                return append(kind, name, payload)

            patch.setattr(store.packs, "append", counted)
            await eraser.finish(solo.device.collector.gauge)
            assert "waits for disk space" in caution(solo)
            assert store.appended_bytes < 3 * PACK_BYTES
        await eraser.finish(solo.device.collector.gauge)
        assert (remains(directory, blocks), caution(solo)) == ([], None)
