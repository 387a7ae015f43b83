"""What becomes of an update whose merge raises, and of those that its writer made next."""

import errno
from dataclasses import replace

import pytest

from oceanfs.blocks.space import DiskFull
from oceanfs.encoding.records import FORMAT, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.signed import sign
from oceanfs.merge.set_aside import list_set_aside
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import FsError
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import find_snapshot, list_snapshots
from oceanfs.workspace import applier as applying
from oceanfs.workspace.applier import Applier, ApplyEffect
from oceanfs.workspace.guards import Guard
from oceanfs.workspace.tentative_stack import TentativeStack
from testkit.memory_store import SECRET
from tests.merge.fleet import Fleet
from tests.other_release import poisoned_merging

LINES = b"1\n2\n3\n4\n5\n6\n7\n"


@pytest.fixture
def diverged(monkeypatch):
    """Two devices, of which a has committed something that b has not seen."""
    monkeypatch.setattr(applying, "merging", poisoned_merging)
    fleet = Fleet(2)
    fleet.may_fail = True
    a, b = fleet.devices
    a.put("notes", LINES)
    for path in ("repo", "repo/.git"):
        a.mkdir(path)
    fleet.settle()
    a.put("first", b"a's")
    a.commit()
    return a, b


def write(device, **files):
    for path, data in files.items():
        device.put(path, data)
    device.publish()


def kept(device, path):
    """The file as the only snapshot of work that was set aside has it."""
    (name,) = list_set_aside(device.layers.shared)
    past = Records(find_snapshot(device.layers.shared, name).tree)
    return read_content(device.node_store, past[past.find(path)].content, 0, 1 << 20)


def raising(error):
    def merging(*_):
        raise error

    return merging


@pytest.mark.parametrize("error", [KeyError(1), RecursionError(), MemoryError(), FsError(errno.ENOENT), Malformed()])
def test_any_fault_of_the_merge_keeps_the_work(diverged, monkeypatch, error):
    a, b = diverged
    monkeypatch.setattr(applying, "merging", raising(error))
    write(b, notes=b"b's")
    a.fleet.settle(b)
    assert (a.contents()["notes"], kept(a, b"notes"), len(a.ledger.pending)) == (LINES, b"b's", 0)


def test_a_full_disk_sets_nothing_aside(diverged, monkeypatch):
    a, b = diverged
    write(b, notes=b"b's")
    with monkeypatch.context() as patch:
        patch.setattr(applying, "merging", raising(DiskFull()))
        with pytest.raises(DiskFull):
            a.hear(b)
    a.fleet.settle(b)
    assert (a.contents()["notes"], list_snapshots(a.layers.shared)) == (b"b's", {})


def test_later_edits_of_the_same_file_are_not_merged_without_the_one_that_was_set_aside(diverged):
    a, b = diverged
    write(b, notes=(text := LINES.replace(b"1", b"one")), bad=b"poison")
    for old, new in ((b"4", b"four"), (b"7", b"seven")):
        write(b, notes=(text := text.replace(old, new)))
    write(b, other=b"unrelated")
    a.fleet.settle(b)
    assert (a.contents()["notes"], a.contents()["other"], kept(a, b"notes")) == (LINES, b"unrelated", text)
    assert len(list_snapshots(a.layers.shared)) == 2


def test_a_repository_gets_no_ref_to_an_object_that_was_set_aside(diverged):
    a, b = diverged
    write(b, **{"repo/.git/object": b"poison"})
    write(b, **{"repo/.git/ref": b"names the object"})
    a.fleet.settle(b)
    assert "repo/.git/ref" not in a.contents()
    assert kept(a, b"repo/.git/ref") == b"names the object"


def test_edits_that_do_not_build_on_it_are_merged_as_ever(diverged):
    a, b = diverged
    write(b, notes=b"poison")
    b.commit()
    write(a, notes=LINES.replace(b"1", b"before hearing"))
    a.fleet.settle(a)
    write(a, another=b"so that b's next update needs a merge")
    write(b, notes=LINES.replace(b"1", b"after hearing"))
    a.fleet.settle(a)
    assert (a.contents()["notes"], kept(a, b"notes")) == (LINES.replace(b"1", b"after hearing"), b"poison")


@pytest.mark.parametrize(("format", "effects"), [(FORMAT, [ApplyEffect.ABORTED]), (FORMAT + 1, [])])
def test_a_guarded_update_aborts_if_its_merge_fails_and_waits_if_its_guard_is_newer(diverged, format, effects):
    a, b = diverged
    write(b, notes=b"poison")
    (plain,) = b.ledger.pending
    guarded = sign(b.identity, replace(plain.body, guard=SECRET.hide_key(encode(Guard(()), format), b"guard")))
    a.ledger.pending.add([guarded])
    stack = TentativeStack(a.ledger, Applier(a.ledger, a.node_store, ()), guarded=True)
    assert stack.top().root == stack.trees()[0].root
    assert [outcome.effect for _, outcome in stack.applied()] == effects
    assert list(stack.waiting) == ([] if effects else [guarded.id])
