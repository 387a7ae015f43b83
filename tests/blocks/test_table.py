from oceanfs.blocks.catalog import Batch
from oceanfs.blocks.table import ScratchTable, Table
from oceanfs.encoding.records import encode


async def test_a_scratch_table_clears_rows_from_before_it_was_opened_and_never_scans_again(disk, monkeypatch):
    disk.store.write([Table(disk.store, "t", int).put(b"old", 1)])
    table = ScratchTable(disk.store, "t", int)
    monkeypatch.setattr(disk.store, "keys", None)
    disk.store.write([table.put(b"new", 2)])
    disk.store.write(table.clear())
    assert (table.get(b"old"), table.get(b"new"), table.clear()) == (None, None, [])


async def test_a_clear_that_was_not_written_forgets_nothing(disk):
    table = ScratchTable(disk.store, "t", int)
    disk.store.write([table.put(b"kept", 1)])
    table.put(b"never written", 2)
    assert table.clear() == table.clear() == [table.delete(b"kept")]


async def test_a_row_that_a_rebuilt_index_brings_back_is_cleared_again(disk):
    table = ScratchTable(disk.store, "t", int)
    disk.store.write([table.put(b"old", 1)])
    disk.store.write(deletions := table.clear())
    assert table.clear() == []
    await disk.store.vouch()
    disk.rot(encode(Batch(tuple(deletions))))
    disk.store._rebuild()
    assert table.get(b"old") == 1
    assert table.clear() == deletions
