import pytest

from oceanfs.volume.conflict import ConflictRecord
from oceanfs.volume.inode import ROOT, Link
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver


def drop(records, *key):
    records.draft.set(key_for(*key), None)


def close_a_cycle(records, d, f):
    records.unlink(d, Link(ROOT, b"d"))
    records.link(d, Link(d, b"d"))


DAMAGE = {
    "no root directory": lambda records, d, f: drop(records, ROOT, KeyKind.INODE),
    "has records but does not exist": lambda records, d, f: drop(records, f, KeyKind.INODE),
    "no link back": lambda records, d, f: drop(records, f, KeyKind.LINK, d.to_bytes(8) + b"f"),
    "does not name it": lambda records, d, f: drop(records, d, KeyKind.ENTRY, b"f"),
    "wrong counts": lambda records, d, f: records.put_inode(f, records[f]._replace(links=2)),
    "as its type requires": lambda records, d, f: records.link(d, Link(ROOT, b"again")),
    "cannot be reached": close_a_cycle,
    "no such conflict": lambda records, d, f: drop(records, f, KeyKind.CONFLICT),
    "the index does not list": lambda records, d, f: drop(records, VOLUME, KeyKind.COPY, f.to_bytes(8) * 2),
}


@pytest.mark.parametrize("fault", DAMAGE)
def test_each_kind_of_damage_is_named(fault):
    disk = WorkingCopyDriver(MemoryStore())
    disk.put("d/f", b"data")
    records, d, f = disk.layers.shared, disk.ino("d"), disk.ino("d/f")
    records.set_conflict(f, ConflictRecord(f, b"f", None, "pc"))
    assert disk.faults() == []
    DAMAGE[fault](records, d, f)
    assert any(fault in found for found in disk.faults())
