from oceanfs.blocks.table import Scratch, Table


async def test_a_scratch_table_clears_rows_from_before_it_was_opened_and_never_scans_again(disk, monkeypatch):
    disk.store.write([Table(disk.store, "t", int).put(b"old", 1)])
    table = Scratch(disk.store, "t", int)
    monkeypatch.setattr(disk.store, "keys", None)
    disk.store.write([table.put(b"new", 2)])
    disk.store.write(table.clear())
    assert (table.get(b"old"), table.get(b"new"), table.clear()) == (None, None, [])


async def test_a_clear_that_was_not_written_forgets_nothing(disk):
    table = Scratch(disk.store, "t", int)
    disk.store.write([table.put(b"kept", 1)])
    table.put(b"never written", 2)
    assert table.clear() == table.clear() == [table.delete(b"kept")]
