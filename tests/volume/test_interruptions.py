"""An operation that meets a missing block or a full disk, at any point, changes nothing and can be run again."""

from itertools import count
from random import Random

import pytest

from oceanfs.blocks.names import MissingBlock
from oceanfs.btree import nodes, tree
from oceanfs.btree.tree import Tree
from oceanfs.volume import file_draft, files
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.inode import FsError
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver

DATA = Random(0).randbytes(400_000)


def rebase(disk):
    disk.working.rebase(Tree(disk.node_store, disk.other_root), disk.store.write)


def buffer_a_run(disk):
    disk.write(disk.big, 50_000, DATA[::-1])


def copy(disk, target, offset):
    disk.working.copy(target.ino, offset, disk.files.flushed_content(disk.big.ino), 100, 290_000, 5)


OPERATIONS = {
    "create": (None, lambda disk: disk.create("d/new", data=b"x" * 200)),
    "link": (None, lambda disk: disk.link("d/small", "e/twin")),
    "unlink open": (None, lambda disk: disk.unlink("d/big")),
    "replace": (None, lambda disk: disk.rename("d/small", "d/big")),
    "exchange": (None, lambda disk: disk.exchange("d", "e")),
    "move to the local tree": (buffer_a_run, lambda disk: [disk.rename("d", "ignored"), disk.layers.whiteouts.clear()]),
    "xattr": (None, lambda disk: disk.set_xattr("d/small", b"user.new", b"x" * 900)),
    "write that spills": (buffer_a_run, lambda disk: disk.write(disk.big, 450_000, b"more")),
    "write that makes room": (
        lambda disk: [disk.write(disk.big, at, DATA[:300_000]) for at in (1 << 20, 0)],
        lambda disk: disk.write(disk.big, None, b"more"),
    ),
    "truncate": (buffer_a_run, lambda disk: disk.files.truncate(disk.big.ino, 70_000, 5)),
    "zero": (buffer_a_run, lambda disk: disk.working.zero(disk.big.ino, 60_000, 90_000, 5)),
    "zero by graft": (buffer_a_run, lambda disk: disk.working.zero(disk.big.ino, 60_000, 390_000, 5)),
    "copy": (buffer_a_run, lambda disk: copy(disk, disk.small, 7)),
    "copy by graft": (buffer_a_run, lambda disk: copy(disk, disk.small, 100)),
    "copy to what was deleted elsewhere": (rebase, lambda disk: copy(disk, disk.big, 300_000)),
    "close": (buffer_a_run, lambda disk: disk.close(disk.big)),
    "save": (buffer_a_run, lambda disk: disk.working.save()),
    "save an append": (lambda disk: disk.write(disk.small, None, b"more"), lambda disk: disk.working.save()),
    "write out": (buffer_a_run, lambda disk: disk.write_out()),
    "rebase": (None, rebase),
    "write to what was deleted elsewhere": (rebase, lambda disk: disk.write(disk.big, None, b"more")),
}


@pytest.fixture
def fresh_disk(monkeypatch):
    """Makes equal disks with tall trees and no caches, so that every step reads a block."""
    monkeypatch.setattr(nodes, "CACHE_BYTES", 0)
    monkeypatch.setattr("oceanfs.blocks.keyed_store.CACHE_BYTES", 0)
    monkeypatch.setattr(tree, "MAX_NODE_BYTES", 1100)
    monkeypatch.setattr(tree, "MAX_ENTRY_BYTES", 400)
    monkeypatch.setattr(tree, "MIN_NODE_BYTES", 0)
    monkeypatch.setattr(file_draft, "SPILL_BYTES", 300_000)
    monkeypatch.setattr(file_draft, "MIN_GRAFT_BYTES", 200_000)
    monkeypatch.setattr(files, "MAX_BUFFERED_BYTES", 500_000)
    first = WorkingCopyDriver(MemoryStore())
    for path, data in {"d/big": DATA, "d/small": DATA[:500], "e/f": b"f"}.items():
        first.put(path, data)
    first.set_xattr("d/big", b"user.long", b"x" * 900)
    first.write_out()
    rows = dict(first.store.rows)
    first.unlink("d/big")
    first.put("d/small", b"changed")
    other_root = first.write_out().root

    def make(prepare):
        store = MemoryStore(dict(first.store.blocks))
        store.rows, store.has_gaps = dict(rows), True
        disk = WorkingCopyDriver(store, first_number=2 << 40)
        disk.names.ignores, disk.now_ns, disk.other_root = Ignores(["ignored"]), lambda: 5, other_root
        disk.big, disk.small = disk.open("d/big"), disk.open("d/small")
        if prepare is not None:
            prepare(disk)
        return disk

    return make


def state(disk):
    def facts(ino):
        shown = disk.working.stat(ino)._replace(marks=0)  # they come when the content is sealed
        return shown[:-1], disk.xattrs(ino), hash(disk.files.read(ino, 0, 1 << 30))

    named = {path: facts(ino) for path, ino in disk.paths().items()}
    return named, [(facts(handle.ino), disk.files.open[handle.ino]) for handle in disk.handles]


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_interrupted_operation_changes_nothing_and_succeeds_when_run_again(fresh_disk, name):
    prepare, operation = OPERATIONS[name]
    disk = fresh_disk(prepare)
    before = state(disk)
    operation(disk)
    after = state(disk)
    for step in count():
        disk = fresh_disk(prepare)
        disk.store.fails_after = step
        try:
            operation(disk)
        except (MissingBlock, OSError) as error:
            assert not isinstance(error, FsError)
            assert state(disk) == before
            operation(disk)
        was_interrupted, disk.store.fails_after = disk.store.fails_after is None, None
        assert state(disk) == after
        disk.working.save()
        assert state(WorkingCopyDriver(disk.store))[0] == after[0]
        if not was_interrupted:
            break
    assert step > 0
    assert disk.faults() == []
