import errno
import os
import threading
from contextlib import closing
from random import Random

import pytest
import trio

from oceanfs.blocks.index import INDEX_FORMAT, LmdbIndex
from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import MissingBlock, name_for, name_in
from oceanfs.blocks.sealing import seal
from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import Malformed, NewerFormat
from tests.blocks.samples import SECRET, add, block, holds, state


def fail(*arguments):
    raise OSError(errno.EIO, "the disk failed")


@pytest.fixture(params=["closed", "killed", "index lost"])
def restart(request, disk):
    def restart():
        if request.param == "killed":
            disk.kill()
        disk.close()
        if request.param == "index lost":
            disk.lose_index()
        return disk.open()

    return restart


@pytest.mark.parametrize("seed", range(3))
async def test_blocks_and_state_match_a_dict_through_checkpoints_and_restarts(disk, restart, small_packs, seed):
    random, model, blocks = Random(seed), {}, []
    for step in range(120):
        changes = [
            RowChange(b"k/%d" % random.randrange(20), random.choice([None, b"", b"%d" % step])) for _ in range(3)
        ]
        disk.store.write(changes)
        model.update((change.key, change.value) for change in changes)
        blocks.append(block(step))
        add(disk.store, blocks[-1])
        match random.randrange(20):
            case 0:
                restart()
            case 1:
                await disk.store.checkpoint()
            case 2:
                await disk.store.sync()
        assert list(state(disk.store).items()) == sorted(row for row in model.items() if row[1] is not None)
    assert len(disk.packs) > 10
    assert holds(restart(), *blocks)


@pytest.mark.parametrize("packs", ["small_packs", "tmp_path"], ids=["many packs", "one pack"])
def test_blocks_added_together_are_logged_as_if_added_one_by_one(request, packs, tmp_path):
    request.getfixturevalue(packs)
    leaves, absent = [block(number) for number in range(1100)], block("absent")
    blocks = [*leaves, block("whole", *leaves[:2]), block("incomplete", leaves[0], absent)]
    with closing(Store(tmp_path / "singly")) as singly, closing(Store(tmp_path / "together")) as together:
        add(singly, *blocks)
        add(together, blocks[0])
        together.add_blocks({name_for(stored): stored for stored in blocks})
        assert holds(together, *blocks) and together.catalog.incomplete == {name_for(blocks[-1])}
        assert (together.added_bytes, together.catalog.pack_ends()) == (singly.added_bytes, singly.catalog.pack_ends())
    logs = ({pack.name: pack.read_bytes() for pack in each.directory.glob("packs/*")} for each in (singly, together))
    assert next(logs) == next(logs)


def test_a_short_write_of_several_blocks_stores_none_of_them(disk, restart, monkeypatch):
    add(disk.store, first := block(0))
    blocks = {name_for(stored): stored for stored in map(block, (1, 2))}
    with monkeypatch.context() as patch, pytest.raises(DiskFull):
        patch.setattr(os, "pwritev", lambda descriptor, parts, at: os.pwrite(descriptor, b"".join(parts)[:-1], at))
        disk.store.add_blocks(blocks)
    assert not any(map(disk.store.has, blocks))
    assert holds(restart(), first) and not any(map(disk.store.has, blocks))


async def test_a_listing_merges_many_saved_keys_with_recent_changes(disk):
    keys = [b"k/%04d" % number for number in range(1024)]
    disk.store.write(RowChange(key, b"old") for key in [b"k", b"k0", *keys[::2]])
    await disk.store.checkpoint()
    disk.store.write([*(RowChange(key, b"new") for key in keys[::3]), *(RowChange(key, None) for key in keys[::5])])
    expected = sorted({*keys[::2], *keys[::3]} - {*keys[::5]})
    assert list(disk.store.keys(b"k/")) == expected
    assert list(disk.store.keys(b"k/", b"0500")) == [key for key in expected if key >= b"k/0500"]


def test_a_batch_torn_at_any_byte_applies_not_at_all(disk):
    disk.store.write([RowChange(b"k/a", b"old")])
    start = disk.packs[0].stat().st_size
    batch = [RowChange(b"k/a", None), RowChange(b"k/b", b"new")]
    disk.store.write(batch)
    for length in range(start, disk.packs[0].stat().st_size):
        disk.kill()
        os.truncate(disk.packs[0], length)
        assert state(disk.open()) == {b"k/a": b"old"}
        disk.store.write(batch)
    assert state(disk.store) == {b"k/b": b"new"}


@pytest.mark.parametrize("key", [b"", b"k" * 512], ids=["empty", "too long"])
def test_a_key_that_the_index_cannot_hold_is_refused_before_it_is_logged(disk, restart, key):
    with pytest.raises(ValueError, match="key"):
        disk.store.write([RowChange(b"k/a", b"1"), RowChange(key, b"2")])
    disk.store.write([RowChange(b"k/" + b"k" * 509, b"3")])
    assert list(state(restart()).values()) == [b"3"]


def test_an_equal_block_is_stored_once(disk, restart):
    ref = KeyedStore(disk.store, SECRET).write(b"content")
    keyed_store = KeyedStore(restart(), SECRET)
    size_bytes = disk.packs[0].stat().st_size
    assert keyed_store.write(b"content") == ref
    assert keyed_store.read(ref) == b"content"
    assert [pack.stat().st_size for pack in disk.packs] == [size_bytes]


def test_reading_an_absent_block_names_it(disk):
    ref = seal(SECRET.block_secret, b"elsewhere").ref
    with pytest.raises(MissingBlock) as caught:
        KeyedStore(disk.store, SECRET).read(ref)
    assert caught.value.name == name_in(ref)


@pytest.mark.parametrize("at", [0, 1, 2, 3, 4, 35, 36, 100, -1])
def test_content_with_any_byte_changed_is_missing_and_noted_as_damaged(disk, at):
    sealed = seal(SECRET.block_secret, Random(0).randbytes(200), [name_for(block(1))])
    add(disk.store, block(1), sealed.stored)
    data = bytearray(disk.packs[0].read_bytes())
    data[data.index(sealed.stored) + at % len(sealed.stored)] ^= 2
    disk.packs[0].write_bytes(data)
    with pytest.raises(MissingBlock):
        KeyedStore(disk.store, SECRET).read(sealed.ref)
    assert disk.store.catalog.damaged == {name_in(sealed.ref)}


def test_a_sound_block_that_its_key_does_not_open_is_not_taken_for_damage(disk):
    keyed_store = KeyedStore(disk.store, SECRET)
    with pytest.raises(Malformed):
        keyed_store.read(name_in(keyed_store.write(b"content")) + bytes(32))
    assert not disk.store.catalog.damaged


async def test_a_row_that_was_read_from_the_index_follows_later_changes(disk):
    for value in (b"one", b"two", None):
        disk.store.write([RowChange(b"k/row", value)])
        await disk.store.checkpoint()
        assert [disk.store.get(b"k/row"), disk.store.get(b"k/row")] == [value, value]


def test_bytes_that_are_no_block_are_not_stored(disk, restart):
    with pytest.raises(Malformed):
        add(disk.store, b"\1junk")
    assert not restart().has(name_for(b"\1junk"))


def test_a_rotten_block_is_missing_until_it_is_added_again(disk, restart):
    add(disk.store, block(1), block(2), block(3))
    disk.close()
    disk.rot(block(2))
    with pytest.raises(MissingBlock):
        disk.open().read_block(name_for(block(2)))
    assert not disk.store.has(name_for(block(2)))
    assert holds(disk.store, block(1), block(3))
    add(disk.store, block(2))
    assert holds(restart(), block(1), block(2), block(3))


async def test_replay_steps_over_rot_in_synced_data_and_leaves_its_parent_incomplete(disk):
    parent = block(2, block(1))
    add(disk.store, block(1), parent)
    await disk.store.sync()
    disk.store.write([RowChange(b"k/root", name_for(parent))])
    disk.kill()
    disk.rot(block(1))
    store = disk.open()
    assert state(store) == {b"k/root": name_for(parent)}
    assert holds(store, parent)
    assert not store.has(name_for(block(1)))
    assert not store.is_whole(name_for(parent))


@pytest.mark.parametrize("damage", [os.unlink, lambda pack: os.truncate(pack, 10)], ids=["deleted", "cut"])
def test_the_loss_of_the_last_pack_loses_only_its_blocks(disk, small_packs, damage):
    blocks = [block(seed) for seed in range(6)]
    add(disk.store, *blocks)
    disk.close()
    damage(disk.packs[-1])
    with pytest.raises(MissingBlock):
        disk.open().read_block(name_for(blocks[-1]))
    add(disk.store, blocks[-1])
    disk.kill()
    assert holds(disk.open(), *blocks[:4], blocks[-1])


def test_a_newer_index_is_refused_by_name(disk):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("oceanfs.blocks.index.INDEX_FORMAT", INDEX_FORMAT + 1)
        add(disk.store, block(1))
        disk.close()
    with pytest.raises(NewerFormat, match=f"index has format {INDEX_FORMAT + 1}"):
        disk.open()


def test_blocks_added_from_the_leaves_up_are_whole(disk, restart):
    parent = block(2, block(1))
    add(disk.store, block(1), parent)
    store = restart()
    assert store.is_whole(name_for(parent))
    assert not store.has_gaps


def test_everything_above_an_absent_block_is_incomplete(disk, restart):
    parent = block(2, block(1))
    add(disk.store, parent)
    made_here = name_in(KeyedStore(disk.store, SECRET).write(b"above", [name_for(parent)]))
    store = restart()
    assert store.has_gaps
    assert store.has(name_for(parent))
    assert store.has(made_here)
    assert not any(map(store.is_whole, [name_for(block(1)), name_for(parent), made_here]))


def test_a_filled_block_is_whole_once_marked_and_stays_so(disk):
    parent = block(2, block(1))
    add(disk.store, parent, block(1))
    disk.close()
    assert not disk.open().is_whole(name_for(parent))
    disk.store.mark_whole([name_for(parent)])
    disk.close()
    assert disk.open().is_whole(name_for(parent))
    assert not disk.store.has_gaps


async def test_callers_that_wait_together_share_one_sync(disk, monkeypatch):
    calls = []
    monkeypatch.setattr(os, "fdatasync", calls.append)
    add(disk.store, block(1))
    assert not disk.store.is_durable
    async with trio.open_nursery() as nursery:
        for _ in range(10):
            nursery.start_soon(disk.store.sync)
    assert disk.store.is_durable
    assert len(calls) == 1


async def test_after_a_failed_sync_nothing_is_ever_called_durable(disk):
    add(disk.store, block(1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fdatasync", fail)
        with pytest.raises(OSError, match="the disk failed"):
            await disk.store.sync()
    with pytest.raises(OSError, match="earlier sync"):
        await disk.store.sync()
    assert not disk.store.is_durable
    store, disk.store = disk.store, None
    with pytest.raises(OSError, match="earlier sync"):
        store.close()


@pytest.mark.parametrize("step", [(os, "fdatasync"), (LmdbIndex, "save_frozen")], ids=["syncing", "saving"])
async def test_writes_during_a_checkpoint_are_seen_and_kept(disk, restart, step):
    reached, resume, original = threading.Event(), threading.Event(), getattr(*step)

    def paused(argument):
        reached.set()
        resume.wait()
        original(argument)

    disk.store.write([RowChange(b"k/kept", b"1"), RowChange(b"k/changed", b"1"), RowChange(b"k/deleted", b"1")])
    add(disk.store, block(1))
    expected = {b"k/kept": b"1", b"k/changed": b"2", b"k/new": b"2"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(*step, paused)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(disk.store.checkpoint)
            try:
                await trio.to_thread.run_sync(reached.wait, abandon_on_cancel=True)
                disk.store.write(
                    [RowChange(b"k/changed", b"2"), RowChange(b"k/deleted", None), RowChange(b"k/new", b"2")]
                )
                add(disk.store, block(2))
                assert state(disk.store) == expected
                assert holds(disk.store, block(1), block(2))
            finally:
                resume.set()
    assert not disk.store.is_durable
    assert state(disk.store) == expected
    assert state(restart()) == expected
    assert holds(disk.store, block(1), block(2))


async def test_the_next_checkpoint_saves_what_a_failed_one_could_not(disk, restart):
    disk.store.write([RowChange(b"k/a", b"1"), RowChange(b"k/b", b"1")])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LmdbIndex, "save_frozen", fail)
        with pytest.raises(OSError, match="the disk failed"):
            await disk.store.checkpoint()
    disk.store.write([RowChange(b"k/b", b"2")])
    await disk.store.checkpoint()
    assert state(restart()) == {b"k/a": b"1", b"k/b": b"2"}


@pytest.mark.parametrize("bound", ["CHECKPOINT_ROWS", "CHECKPOINT_PACKS"])
async def test_a_checkpoint_falls_due_as_the_log_grows(disk, small_packs, monkeypatch, bound):
    for name in ("CHECKPOINT_ROWS", "CHECKPOINT_PACKS"):
        monkeypatch.setattr(f"oceanfs.blocks.store.{name}", 3 if name == bound else 1000)
    assert not disk.store.checkpoint_is_due
    add(disk.store, *map(block, range(20)))
    assert disk.store.checkpoint_is_due
    await disk.store.checkpoint()
    assert not disk.store.checkpoint_is_due


def test_a_table_sees_only_its_own_rows(disk):
    table, neighbour = Table(disk.store, "row", int), Table(disk.store, "rows", str)
    disk.store.write([table.put(b"ab", 1), table.put(b"a\xff", 2), table.put(b"b", 3), neighbour.put(b"ac", "x")])
    assert table.values() == [1, 2, 3]
    assert table.keys_named(b"a".hex()) == [b"ab", b"a\xff"]
    assert b"ac" not in table
    with pytest.raises(KeyError):
        table[b"ac"]
    disk.store.write(table.clear())
    assert (table.values(), neighbour.values()) == ([], ["x"])
