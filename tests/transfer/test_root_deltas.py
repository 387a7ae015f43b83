import os
from contextlib import closing

import pytest

from oceanfs.blocks.names import SealedRoot, name_for, name_in
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import Store
from oceanfs.dissemination.lease import MAX_PUSH_BYTES
from oceanfs.transfer.pushed_blocks import KEPT_PUSHES, PushedBlocks
from oceanfs.transfer.root_deltas import RootDeltas
from oceanfs.volume.records import Records
from testkit.memory_store import SECRET, MemoryStore
from testkit.working_copy import WorkingCopyDriver


class Change:
    """A volume of two directories, before and after an edit."""

    def __init__(self, edit):
        self.store = MemoryStore()
        disk = WorkingCopyDriver(self.store)
        for number in range(300):
            disk.put(f"{'in' if number % 2 else 'out'}/{number}", os.urandom(5000))
        old = disk.write_out()
        edit(disk)
        self.new = disk.write_out()
        self.step = tuple(SealedRoot.of(tree.root, SECRET) for tree in (old, self.new))
        self.added = self.below(name_in(self.new.root)) - self.below(name_in(old.root))
        self.keyless, self.keyed = RootDeltas(self.store, None), RootDeltas(self.store, self.new.node_store)
        self.inside = [Records(old).find(b"in")]

    def below(self, name):
        return {name}.union(*map(self.below, children_of(self.store.blocks[name])))

    def content_of(self, path):
        records = Records(self.new)
        return name_in(records[records.find(path)].content.ref)


def edit_both(disk):
    disk.put("in/1", os.urandom(5000))
    disk.put("out/0", os.urandom(5000))


def names(blocks):
    return set(map(name_for, blocks))


def test_just_the_new_blocks_are_found_with_no_key():
    change = Change(edit_both)
    assert names(change.keyless.whole([change.step])) == change.added


def test_a_large_change_is_cut_short_from_the_top_down():
    change = Change(lambda disk: disk.put("in/large", os.urandom(4 * MAX_PUSH_BYTES)))
    blocks = change.keyless.whole([change.step])
    assert name_for(blocks[0]) == change.step[1].name and MAX_PUSH_BYTES / 4 < sum(map(len, blocks)) <= MAX_PUSH_BYTES


def test_a_subtree_gets_the_tree_and_its_own_content():
    change = Change(edit_both)
    assert names(change.keyed.within(change.step, change.inside)) == change.added - {change.content_of(b"out/0")}
    assert change.keyless.within(change.step, change.inside) == ()


@pytest.mark.parametrize(
    ("edit", "touches"),
    [
        (lambda disk: disk.put("out/0", b"new"), False),
        (lambda disk: disk.put("in/new/deep", b"new"), True),
        (lambda disk: disk.unlink("in/1"), True),
        (lambda disk: disk.rename("in/1", "out/moved"), True),
        (lambda disk: disk.rename("out/0", "in/moved"), True),
    ],
)
def test_a_change_touches_a_subtree_that_it_enters_leaves_or_is_in(edit, touches):
    change = Change(edit)
    assert change.keyed.may_touch(change.step, change.inside) == touches
    assert change.keyless.may_touch(change.step, change.inside)


def test_a_block_that_was_absent_is_found_once_it_has_come():
    change = Change(edit_both)
    stored = change.store.blocks.pop(absent := change.content_of(b"in/1"))
    assert names(change.keyless.whole([change.step])) == change.added - {absent}
    change.store.blocks[absent] = stored
    assert names(change.keyless.whole([change.step])) == change.added


def test_only_pushed_blocks_that_the_root_leads_to_are_kept(tmp_path):
    change, other = Change(edit_both), Change(edit_both)
    stray = other.keyless.whole([other.step])
    with closing(Store(tmp_path / "store")) as store:
        unasked = PushedBlocks(store)
        unasked.take([b"noise", *stray, *change.keyless.whole([change.step])])
        unasked.keep_below([change.step[1].name])
        assert all(map(store.has, change.added)) and not any(map(store.has, names(stray)))
        assert not store.is_whole(change.step[1].name)


@pytest.mark.parametrize("later_pushes", [KEPT_PUSHES - 1, KEPT_PUSHES])
def test_pushed_blocks_wait_for_their_root_but_only_so_many(tmp_path, later_pushes):
    change = Change(edit_both)
    with closing(Store(tmp_path / "store")) as store:
        unasked = PushedBlocks(store)
        unasked.take(change.keyless.whole([change.step]))
        for _ in range(later_pushes):
            unasked.take([os.urandom(MAX_PUSH_BYTES)])
            unasked.keep_below([])
        unasked.keep_below([change.step[1].name])
        assert set(map(store.has, change.added)) == {later_pushes < KEPT_PUSHES}
