"""One past change is reversed, and later work is kept or named."""

import os
from contextlib import suppress
from itertools import product
from typing import get_args

import pytest

from oceanfs.api.actions import Keep
from oceanfs.commands.files.resolving import Settlement
from oceanfs.errors import OceanError
from oceanfs.merge.conflicts import open_conflicts
from oceanfs.merge.origin import Origin
from oceanfs.merge.three_way import merging
from oceanfs.volume.changes import inode_changes
from oceanfs.volume.inode import ROOT, FsError, Link
from oceanfs.volume.keys import KeyKind
from oceanfs.volume.records import Records
from oceanfs.volume.reversal import Reversal
from testkit.working_copy import structural_faults
from tests.merge.fleet import Fleet
from tests.merge.workloads import Files

SEEDS = range(int(os.environ.get("OCEANFS_REVERSAL_SEEDS", "60")))


def reverse(old, new, present):
    """Returns the result, and the obstacles."""
    reversal = Reversal(Records(old), Records(new), result := Records(present), 1)
    due = reversal.check(list(inode_changes(old, new)))
    reversal.check_later(list(inode_changes(new, present)))
    for step in reversal.passes:
        for change in due:
            step(change)
    tree = result.draft.tree()
    assert reversal.obstacles or list(structural_faults(tree)) == []
    return tree, sorted(map(os.fsdecode, reversal.obstacles))


def state_of(tree):
    records = Records(tree)
    return {
        os.fsdecode(records.path_at(link)): (
            records[ino].mode,
            records[ino].content,
            [*records.scan(ino, KeyKind.XATTR)],
        )
        for ino, link in list(records.subtree(ROOT, Link(ROOT, b"")))[1:]
    }


def conflicts_of(tree):
    return [(each.path, each.copy_path, each.device) for each in open_conflicts(Records(tree))]


def contents_of(tree):
    return {content for _, content, _ in state_of(tree).values() if content.size_bytes}


def stir(history, device, tasks):
    for _ in range(tasks):
        with suppress(FsError):
            list(history.choose_task()(device) or ())
    while device.handles:
        device.close(device.handles[0])
    return device.write_out()


def merged(before, after, current):
    steps = merging(before, after, current, Origin("b", b"update"))
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def test_any_change_goes_back_exactly_and_no_later_write_is_lost():
    refusals = 0
    for seed in SEEDS:
        (history := Files(seed)).run()
        old = (device := history.fleet.devices[0]).write_out()
        new, present = stir(history, device, 1 + seed % 5), stir(history, device, 1 + seed % 3)
        back, obstacles = reverse(old, new, new)
        assert (obstacles, state_of(back), conflicts_of(back)) == ([], state_of(old), conflicts_of(old)), seed
        assert state_of(reverse(new, back, back)[0]) == state_of(new), seed
        result, obstacles = reverse(old, new, present)
        refusals += bool(obstacles)
        assert obstacles or contents_of(present) - contents_of(new) <= contents_of(result), seed
    assert len(SEEDS) / 10 < refusals < len(SEEDS) * 0.9


def test_a_settled_conflict_comes_back_even_if_that_is_merged_with_other_work():
    tried = set()
    for seed in range(30):
        (history := Files(seed)).run()
        old = history.fleet.devices[0].write_out()
        for conflict, keep in product(open_conflicts(Records(old)), get_args(Keep)):
            with suppress(OceanError):
                Settlement(records := Records(old), is_previewed=True).settle([conflict], keep)
                new = records.draft.tree()
                assert list(structural_faults(new)) == [] and len(conflicts_of(new)) < len(conflicts_of(old)), seed
                back, obstacles = reverse(old, new, new)
                records.put_inode(ROOT, records[ROOT]._replace(mode=0o40700))
                assert obstacles == [], seed
                assert (state_of(back), conflicts_of(back)) == (state_of(old), conflicts_of(old)), (seed, keep)
                both = merged(new, back, records.draft.tree())
                assert state_of(both) == state_of(old) and {*conflicts_of(both)} >= {*conflicts_of(old)}, (seed, keep)
                tried.add(keep)
    assert tried == {*get_args(Keep)}


def commit_to_repository(device):
    device.put("r/.git/refs/branch", b"names the object")


LATER_WORK = {
    "an edit elsewhere": (lambda d: d.put("other", b"later"), []),
    "an edit of what was only renamed": (lambda d: d.put("renamed", b"later"), []),
    "a rename of what was only edited": (lambda d: d.rename("edited", "moved"), []),
    "a deletion": (lambda d: d.unlink("edited"), []),
    "an edit": (lambda d: d.put("edited", b"later"), ["edited"]),
    "an editor's save": (lambda d: d.save_as_editor("edited", b"later"), ["edited"]),
    "an edit of a new file": (lambda d: d.put("new/file", b"later"), ["new/file"]),
    "a file in a new directory": (lambda d: d.put("new/later", b"later"), ["new/later"]),
    "a file under the name of a deleted one": (lambda d: d.put("d/deleted", b"later"), ["d/deleted"]),
    "the deletion of a directory that is needed": (lambda d: d.rmdir("d"), ["d"]),
    "a move that would close a cycle": (lambda d: d.rename("outer", "inner/outer"), ["inner"]),
    "the deletion of all but a new hard link": (lambda d: d.unlink("linked"), ["link"]),
    "a write to a database's log": (lambda d: d.put("app.db-wal", b"later"), ["app.db"]),
    "a branch in a repository": (commit_to_repository, ["r/.git/refs/branch"]),
}


@pytest.mark.parametrize("name", LATER_WORK)
def test_later_work_is_kept_or_else_named(name):
    device, (work, expected) = Fleet(1).devices[0], LATER_WORK[name]
    for directory in ("d", "outer", "outer/inner", "r", "r/.git", "r/.git/objects", "r/.git/refs"):
        device.mkdir(directory)
    for path in ("edited", "named", "linked", "d/deleted", "app.db", "r/.git/HEAD"):
        device.put(path, b"old " + path.encode())
    old = device.write_out()
    device.mkdir("new")
    for path in ("edited", "new/file", "app.db", "r/.git/objects/one"):
        device.put(path, b"new")
    device.rename("named", "renamed")
    device.rename("outer/inner", "inner")
    device.unlink("d/deleted")
    device.link("linked", "link")
    new = device.write_out()
    work(device)
    result, obstacles = reverse(old, new, present := device.write_out())
    assert obstacles == expected
    if not expected:
        paths = state_of(result).keys()
        assert {"named", "d/deleted", "outer/inner"} <= paths and "new" not in paths
        assert ("edited" in paths) == ("edited" in state_of(present))
        assert contents_of(present) - contents_of(new) <= contents_of(result)
        assert not contents_of(result) & (contents_of(new) - contents_of(old))
