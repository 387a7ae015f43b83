import pytest

from oceanfs.blocks.names import name_for
from oceanfs.blocks.scrub import check_packs
from oceanfs.blocks.store import RowChange
from tests.blocks.samples import add, block, holds, state


async def survey(store):
    await check_packs(store, store.catalog.pack_ends())


def without_index(disk):
    disk.kill()
    disk.lose_index()
    return disk.open()


async def test_rot_at_any_place_once_mended_costs_at_most_one_block_even_without_the_index(disk, small_packs):
    blocks = [block(seed) for seed in range(4)]
    for number, stored in enumerate(blocks):
        add(disk.store, stored)
        disk.store.write(
            [RowChange(b"k/%d" % number, b"set"), RowChange(b"k/%d" % (number - 2), None), RowChange(b"k/", stored[:9])]
        )
    expected = state(disk.store)
    disk.close()
    sound = disk.directory
    for number, pack in enumerate(disk.packs):
        data = pack.read_bytes()
        for at in range(0, len(data), 47):
            disk.close()
            disk.directory = sound
            disk.kill()
            disk.packs[number].write_bytes(rotten := data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
            await survey(disk.open())
            lost = {name_for(stored) for stored in blocks if stored in data and stored not in rotten}
            assert disk.store.catalog.damaged == lost
            store = without_index(disk)
            assert state(store) == expected
            assert [store.has(name_for(stored)) for stored in blocks] == [name_for(each) not in lost for each in blocks]


async def test_a_deletion_whose_record_rotted_stays_deleted_once_mended(disk):
    disk.store.write([RowChange(b"k/gone", b"1")])
    disk.store.write([RowChange(b"k/gone", None), RowChange(b"k/kept", b"rots here")])
    await disk.store.checkpoint()
    disk.rot(b"rots here")
    await survey(disk.store)
    assert state(without_index(disk)) == {b"k/kept": b"rots here"}


async def test_the_same_damage_is_mended_once(disk):
    add(disk.store, block(1), block(2))
    disk.rot(block(1))
    await survey(disk.store)
    end = disk.store.packs.end
    await survey(disk.store)
    assert disk.store.packs.end == end


@pytest.mark.parametrize("made_here", [False, True])
def test_writing_a_block_again_replaces_a_copy_that_rotted_unnoticed(disk, made_here):
    add(disk.store, block(1))
    disk.close()
    disk.rot(block(1))
    disk.open().add_block(name_for(block(1)), block(1), made_here=made_here)
    assert holds(disk.store, block(1))
    assert holds(without_index(disk), block(1))


async def test_rot_just_before_a_clean_stop_is_not_taken_for_a_torn_tail(disk):
    add(disk.store, block(1), block(2))
    await disk.store.checkpoint()
    disk.close()
    disk.rot(block(1))
    assert holds(without_index(disk), block(2))
