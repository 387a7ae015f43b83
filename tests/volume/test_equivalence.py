import zstandard

from oceanfs.volume.equivalence import are_equivalent
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver

TEXT = b"".join(b"line %d of a long text\n" % number for number in range(20_000))


def tree_with(blocks, text=TEXT, xattr=TEXT[:2000], name="file"):
    disk = WorkingCopyDriver(MemoryStore(blocks))
    for path, data in ((name, text), ("short", text[-5000:])):
        disk.working.write(ino := disk.create(path), 0, data, 7)
        disk.working.set_xattr(ino, b"user.note", xattr, 7)
    return disk.working.written_out().shared


def test_trees_that_were_compressed_differently_are_alike_and_any_other_difference_shows(monkeypatch):
    first = tree_with(blocks := {})
    monkeypatch.setattr("oceanfs.blocks.sealing._zstd.compressor", zstandard.ZstdCompressor(level=9))
    assert (again := tree_with(blocks)).root != first.root
    assert are_equivalent(first, again)
    for change in ({"text": TEXT.replace(b"e 777 ", b"e 778 ")}, {"xattr": TEXT[1:2001]}, {"name": "other"}):
        assert not are_equivalent(first, tree_with(blocks, **change))
