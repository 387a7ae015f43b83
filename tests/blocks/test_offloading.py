import pytest

from oceanfs.blocks.catalog import OFFLOADED, RowChange
from oceanfs.blocks.names import MissingBlock, name_for
from oceanfs.blocks.reachability import DamageFinder, MarkSet
from oceanfs.blocks.sweep import Sweep
from tests.blocks.samples import add, block, holds

LEAF = block(1)
PARENT = block(2, LEAF)


async def sweep(store, *roots):
    await (marking := MarkSet(store)).add(map(name_for, roots))
    await Sweep(store, marking.marked).run()


@pytest.fixture
async def store(disk):
    add(disk.store, LEAF, PARENT)
    disk.store.offload([name_for(LEAF)])
    await sweep(disk.store, PARENT)
    return disk.store


async def test_an_offloaded_block_leaves_the_disk_and_is_still_held(store, disk):
    assert not any(LEAF in pack.read_bytes() for pack in disk.packs)
    with pytest.raises(MissingBlock):
        store.read_block(name_for(LEAF))
    assert store.is_whole(name_for(PARENT)) and store.is_whole(name_for(LEAF)) and not store.is_here(name_for(LEAF))
    assert await DamageFinder(store).is_sound(name_for(PARENT))


async def test_it_is_still_held_after_the_index_is_lost(store, disk):
    await sweep(store, PARENT)
    disk.close()
    disk.lose_index()
    assert await DamageFinder(disk.open()).is_sound(name_for(PARENT))


async def test_writing_it_again_brings_it_back_for_good(store):
    add(store, LEAF)
    await sweep(store, PARENT)
    assert holds(store, LEAF) and not any(store.catalog.offloaded())


async def test_as_garbage_it_stops_being_held_the_moment_a_sweep_begins(store):
    unfinished = Sweep(store, set())
    assert not store.has(name_for(LEAF))
    await unfinished.run()
    assert not any(store.catalog.offloaded())


async def test_garbage_that_a_rebuild_brings_back_is_not_whole_without_it(store, disk):
    add(store, late_parent := block(3, LEAF))
    store.write([RowChange(OFFLOADED + name_for(LEAF), None)])
    disk.close()
    disk.lose_index()
    assert holds(disk.open(), late_parent)
    assert not disk.store.is_whole(name_for(late_parent))
