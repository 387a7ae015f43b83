"""Damage to what had been synced is told apart from a torn write, and from a pack that was collected."""

import os

import pytest

from oceanfs.blocks.names import name_for
from oceanfs.blocks.scrub import check_packs
from oceanfs.blocks.store import RowChange
from oceanfs.blocks.sweep import Sweep
from tests.blocks.samples import add, block, holds, state


def overwrite(pack, text):
    pack.write_bytes(pack.read_bytes().replace(text, bytes(len(text))))


def reopened_without_index(disk):
    disk.kill()
    disk.lose_index()
    return disk.open()


async def test_a_block_that_rots_in_the_last_sync_is_marked_and_takes_nothing_with_it(disk):
    add(disk.store, block(1), block(2))
    disk.store.write([RowChange(b"k/saved", b"1")])
    await disk.store.sync()
    disk.kill()
    disk.rot(block(1))
    store = disk.open()
    assert (store.catalog.damaged, store.loss_found_s) == ({name_for(block(1))}, None)
    assert holds(store, block(2)) and state(store) == {b"k/saved": b"1"}


async def test_one_flipped_bit_at_any_place_in_a_record_of_state_is_corrected(disk):
    disk.store.write([RowChange(b"k/first", b"1")])
    start = disk.packs[0].stat().st_size
    disk.store.write([RowChange(b"k/last", b"2")])
    await disk.store.sync()
    data = disk.packs[0].read_bytes()
    for at in range(start, len(data), 3):
        disk.kill()
        disk.packs[0].write_bytes(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])
        assert (state(disk.open()), disk.store.loss_found_s) == ({b"k/first": b"1", b"k/last": b"2"}, None)


@pytest.mark.parametrize("is_synced", [False, True])
async def test_lost_state_is_reported_once_and_only_if_it_had_been_synced(disk, is_synced):
    disk.store.write([RowChange(b"k/kept", b"1")])
    await disk.store.sync()
    disk.store.write([RowChange(b"k/lost", b"rots here")])
    if is_synced:
        await disk.store.sync()
    disk.kill()
    overwrite(disk.packs[0], b"rots here")
    for _ in range(2):
        assert (state(disk.open()), disk.store.loss_found_s is not None) == ({b"k/kept": b"1"}, is_synced)
        disk.kill()
    disk.open().forget_loss()
    assert reopened_without_index(disk).loss_found_s is None


DAMAGE = {
    "deleted": os.unlink,
    "emptied": lambda pack: os.truncate(pack, 0),
    "cut in half": lambda pack: os.truncate(pack, pack.stat().st_size // 2),
    "zeroed": lambda pack: pack.write_bytes(bytes(pack.stat().st_size)),
}


@pytest.fixture
async def collected(disk, small_packs):
    """A store of several packs, with holes in their numbers where garbage was."""
    blocks = [block(seed) for seed in range(16)]
    for number, stored in enumerate(blocks):
        add(disk.store, stored)
        disk.store.write([RowChange(b"k/%d" % number, b"set")])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("oceanfs.blocks.sweep.KEPT_IF_LIVE", 0.1)
        await Sweep(disk.store, {name_for(stored) for stored in blocks[:3] + blocks[9:]}).run()
    assert len(disk.packs) < int(disk.packs[-1].stem) and disk.packs[0].stem == "00000001"
    disk.close()
    return disk


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
async def test_damage_to_any_pack_is_reported_when_the_index_is_gone_too(collected, damage):
    sound = collected.directory
    assert reopened_without_index(collected).loss_found_s is None
    for number in range(len(collected.packs) - 1, -1, -1):
        collected.close()
        collected.directory = sound
        collected.kill()
        damage(collected.packs[number])
        store = reopened_without_index(collected)
        assert store.loss_found_s is not None, number
        store.forget_loss()
        assert reopened_without_index(collected).loss_found_s is None, number


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
async def test_state_that_the_scrub_has_logged_again_is_no_loss(collected, damage):
    damage(collected.packs[0])
    expected = state(store := collected.open())
    await check_packs(store, store.catalog.pack_ends())
    assert (state(reopened_without_index(collected)), collected.store.loss_found_s) == (expected, None)


async def test_a_quiet_store_is_due_a_checkpoint_in_time_if_anything_was_written(disk, monkeypatch):
    monkeypatch.setattr("oceanfs.blocks.store.CHECKPOINT_S", 0)
    disk.store.write([RowChange(b"k/a", b"1")])
    assert disk.store.checkpoint_is_due
    await disk.store.checkpoint()
    assert not disk.store.checkpoint_is_due
