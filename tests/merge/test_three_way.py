"""Two devices change one tree apart. Unless a test takes either order, a's work commits first."""

import stat
from itertools import permutations

import pytest

from oceanfs.btree.tree import Tree
from oceanfs.merge.conflicts import open_conflicts, promote
from oceanfs.merge.origin import Origin
from oceanfs.merge.three_way import merging
from oceanfs.volume.snapshots import PastState, add_snapshot, delete_snapshot, list_snapshots
from testkit.memory_store import node_store_on
from tests.merge.fleet import Fleet, without_tag


def settled(a):
    a.fleet.settle()
    return a.shown()


def test_changes_to_different_files_are_both_kept(pair, either_order):
    a, b = pair({"one": b"1", "two": b"2", "three": b"3"})
    a.put("one", b"a")
    b.put("d/new", b"b")
    b.unlink("three")
    assert either_order(a, b) == {"one": b"a", "two": b"2", "d/new": b"b"}
    assert a.conflicts() == []


def test_different_attributes_are_both_kept_and_the_later_commit_has_a_contested_one(pair):
    a, b = pair({"f": b"old"})
    a.chmod("f", 0o600)
    a.set_xattr("f", b"user.a", b"a")
    a.set_xattr("f", b"user.both", b"a")
    b.put("f", b"new")
    b.set_xattr("f", b"user.both", b"b")
    assert settled(a) == {"f": b"new"}
    assert a.stat("f").mode == stat.S_IFREG | 0o600
    assert a.xattrs(a.ino("f")) == {b"user.a": b"a", b"user.both": b"b"}


@pytest.mark.parametrize(("old", "new", "place"), [("d/f", "g", "g"), ("d", "e", "e/f")])
@pytest.mark.parametrize("save", ["put", "save_as_editor"])
def test_an_edit_follows_a_rename(pair, either_order, old, new, place, save):
    a, b = pair({"d/f": b"old", "d/other": b""})
    a.rename(old, new)
    getattr(b, save)("d/f", b"new")
    assert {path: data for path, data in either_order(a, b).items() if data} == {place: b"new"}
    assert a.conflicts() == []


def test_an_edited_file_outlives_the_deletion_of_its_tree_and_the_rest_goes(pair, either_order):
    a, b = pair({"d/e/f": b"old", "d/e/g": b"old", "d/h/i": b"old"})
    a.remove_tree("d")
    b.put("d/e/f", b"new")
    assert either_order(a, b) == {"d/e/f": b"new"}
    assert a.conflicts() == [("d/e/f", None)]


def test_a_new_child_outlives_the_deletion_of_its_directory(pair, either_order):
    a, b = pair({"d/e/f": b"old"})
    a.remove_tree("d")
    b.put("d/e/new", b"new")
    assert either_order(a, b) == {"d/e/new": b"new"}
    assert a.conflicts() == [("d/e/new", None)]


def test_deleting_on_both_sides_is_no_conflict(pair):
    a, b = pair({"d/f": b"old"})
    a.remove_tree("d")
    b.remove_tree("d")
    assert (settled(a), a.conflicts()) == ({}, [])


def test_a_file_stays_when_each_side_removes_a_different_one_of_its_names(pair):
    a, b = pair({"f": b"data"})
    a.link("f", "g")
    settled(a)
    a.unlink("f")
    b.unlink("g")
    assert list(settled(a).values()) == [b"data"]


def test_two_directories_under_one_name_become_one_and_later_updates_land_in_it(pair, either_order):
    a, b = pair()
    for device in (a, b):
        device.put(f"d/e/{device.name}1", b"1")
        device.publish()
        device.put(f"d/e/{device.name}2", b"2")
    assert either_order(a, b) == {"d/e/a1": b"1", "d/e/a2": b"2", "d/e/b1": b"1", "d/e/b2": b"2"}
    assert a.conflicts() == []


def test_of_two_renames_the_earlier_commit_stands(pair):
    a, b = pair({"f": b"1", "d/g": b"2"})
    for device in (a, b):
        device.rename("f", f"f-{device.name}")
        device.rename("d", f"d-{device.name}")
    assert settled(a) == {"f-a": b"1", "d-a/g": b"2"}
    assert other_names(a) == {"d-a": "d-b", "f-a": "f-b"}
    a.rename("f-a", "f-b")
    assert other_names(a) == {"d-a": "d-b"}


def other_names(device):
    return {each.path.decode(): each.other_path.decode() for each in open_conflicts(device.layers.shared)}


def test_two_renames_that_end_at_one_name_are_no_conflict(pair):
    a, b = pair({"f": b"1"})
    a.rename("f", "h")
    b.rename("f", "g")
    b.publish()
    b.rename("g", "h")
    a.fleet.settle()
    assert (a.shown(), a.conflicts()) == ({"h": b"1"}, [])


@pytest.mark.parametrize("is_new", [False, True])
def test_a_directory_that_is_moved_to_a_contested_name_is_not_mixed_with_the_other(pair, is_new):
    for order in (1, -1):
        a, b = pair({"foo/f": b"1"} | ({} if is_new else {"bar/g": b"2"}))
        a.rename("foo", "hello")
        b.put("hello/g", b"2") if is_new else b.rename("bar", "hello")
        a.fleet.settle(*(a, b)[::order])
        copy = f"hello.conflict-{'ab'[::order][1]}"
        first, second = [("f", b"1"), ("g", b"2")][::order]
        assert a.shown() == {f"hello/{first[0]}": first[1], f"{copy}/{second[0]}": second[1]}
        assert a.conflicts() == [("hello", copy)]


@pytest.mark.parametrize(("then", "others"), [("nothing", {}), ("unlink", {}), ("rename", {"other": b""})])
def test_an_empty_file_gives_way_to_a_full_one_of_its_name(pair, either_order, then, others):
    a, b = pair()
    a.put("today.md", b"")
    a.publish()
    b.put("today.md", b"text")
    b.publish()
    if then != "nothing":
        b.commit()
        getattr(a, then)("today.md", *others)
    assert either_order(a, b) == {"today.md": b"text", **others}
    assert a.conflicts() == []


@pytest.mark.parametrize("how", ["resolve", "move", "copy"])
def test_two_devices_that_settle_a_conflict_in_opposite_ways_make_a_new_one(pair, either_order, how):
    a, b = pair({"f": b"old"})
    a.put("f", b"a")
    b.put("f", b"b")
    settled(a)
    a.unlink(copy := max(a.paths()))
    if how == "resolve":
        with b.layers.change():
            promote(b.layers.shared, b.ino(copy))
    elif how == "move":
        b.rename(copy, "f")
    else:
        b.put("f", b"b")
        b.unlink(copy)
    for device in (a, b):
        device.publish()
        device.put("f", device.name.encode() + b" again")
    assert sorted(either_order(a, b).values()) == [b"a again", b"b again"]
    assert [path for path, copy in a.conflicts() if copy] == [path for path, _ in a.conflicts()] == ["f"]


def test_of_two_moves_that_would_form_a_cycle_the_earlier_commit_stands(pair):
    a, b = pair({"x/f": b"1", "y/g": b"2"})
    a.rename("x", "y/x")
    b.rename("y", "x/y")
    assert settled(a) == {"y/x/f": b"1", "y/g": b"2"}
    assert other_names(a) == {"y": "x/y"}


def test_an_edit_follows_an_exchange_of_names(pair, either_order):
    a, b = pair({"f": b"1", "g": b"2"})
    a.exchange("f", "g")
    b.put("f", b"new")
    assert either_order(a, b) == {"f": b"2", "g": b"new"}


@pytest.mark.parametrize("files", [{}, {"f": b"old"}], ids=["made", "edited"])
def test_equal_content_on_both_sides_is_no_conflict(pair, files):
    a, b = pair(files)
    a.put("f", b"same")
    b.put("f", b"same")
    assert (settled(a), a.conflicts()) == ({"f": b"same"}, [])


SAVES = ["put", "save_as_editor", "save_with_backup"]


@pytest.mark.parametrize("ours", SAVES)
@pytest.mark.parametrize("theirs", SAVES)
@pytest.mark.parametrize("times", [1, 3])
def test_saves_on_both_sides_make_one_copy_however_and_however_often(pair, ours, theirs, times):
    a, b = pair({"f.txt": b"old"})
    getattr(a, ours)("f.txt", b"a")
    for number in reversed(range(times)):
        getattr(b, theirs)("f.txt", b"b%d" % number)
        b.publish()
    shown = {path: data for path, data in settled(a).items() if "~" not in path}
    assert shown == {"f.txt": b"a", "f.conflict-b.txt": b"b0"}
    assert [each for each in a.conflicts() if "~" not in each[0]] == [("f.txt", "f.conflict-b.txt")]


def test_a_backup_that_the_editor_removes_in_its_next_update_takes_nothing_with_it(pair):
    a, b = pair({"f": b"old"})
    a.put("f", b"a")
    b.save_with_backup("f", b"b")
    b.publish()
    b.unlink("f~")
    assert settled(a) == {"f": b"a", "f.conflict-b": b"b"}
    assert a.conflicts() == [("f", "f.conflict-b")]


def test_an_editors_save_does_not_undo_a_chmod(pair, either_order):
    a, b = pair({"f": b"old"})
    a.chmod("f", 0o600)
    b.save_as_editor("f", b"new")
    assert either_order(a, b) == {"f": b"new"}
    assert a.stat("f").mode == stat.S_IFREG | 0o600


def test_the_losers_later_rename_and_deletion_act_on_its_copy(pair):
    a, b = pair({"f": b"old", "g": b"old"})
    for device in (a, b):
        device.put("f", b"f-" + device.name.encode())
        device.put("g", b"g-" + device.name.encode())
        device.publish()
    b.rename("f", "mine")
    b.unlink("g")
    assert settled(a) == {"f": b"f-a", "mine": b"f-b", "g": b"g-a"}
    assert a.conflicts() == []


def test_an_edit_is_not_sent_to_a_copy_that_its_writer_had_seen(pair):
    a, b = pair({"f": b"old"})
    a.put("f", b"a")
    b.put("f", b"b")
    settled(a)
    a.put("f", b"b")
    settled(a)
    a.put("f", b"a again")
    b.put("f", b"b again")
    a.fleet.settle()
    assert sorted(a.contents().values()) == [b"a again", b"b", b"b again"]


def test_an_edit_to_a_tentative_copy_reaches_the_original_if_the_loser_wins_after_all():
    fleet = Fleet(3)
    witness, winner, loser = fleet.contest("f")
    (copy,) = set(witness.contents()) - {"f"}
    witness.put(copy, b"edited")
    fleet.settle(loser)
    assert witness.shown() == {"f": b"edited", f"f.conflict-{winner.name}": winner.name.encode()}


@pytest.mark.parametrize("edit", ["none", "before", "together", "after"])
@pytest.mark.parametrize("save", ["put", "save_as_editor"])
@pytest.mark.parametrize("is_new", [False, True])
def test_a_deleted_copy_stays_deleted_when_its_side_commits_first(edit, save, is_new):
    fleet = Fleet(3)
    witness, *rivals = fleet.devices
    if not is_new:
        witness.put("f", b"old")
        fleet.settle()
    for device in rivals:
        getattr(device, "put" if is_new else save)("f", device.name.encode())
        device.publish()
        witness.hear(device)
    (copy,) = set(witness.contents()) - {"f"}
    (loser,) = (device for device in rivals if device.contents()["f"] == witness.contents()[copy])
    if edit in ("before", "together"):
        getattr(witness, save)("f", b"chosen")
    if edit == "before":
        witness.publish()
    witness.unlink(copy)
    if edit == "after":
        witness.publish()
        getattr(witness, save)("f", b"chosen")
    chosen = witness.contents()
    fleet.settle(loser)
    assert (witness.shown(), witness.conflicts()) == (chosen, [])


def test_a_deleted_copy_is_kept_when_its_side_commits_first_and_has_written_more():
    fleet = Fleet(3)
    witness, winner, loser = fleet.contest("f")
    witness.unlink(*set(witness.contents()) - {"f"})
    loser.put("f", b"more")
    fleet.settle(loser)
    assert witness.shown() == {"f": b"more", f"f.conflict-{winner.name}": winner.name.encode()}


@pytest.mark.parametrize("save", ["put", "save_as_editor"])
def test_both_sides_later_writes_outlive_the_deletion_of_a_copy_whose_side_committed_first(save):
    fleet = Fleet(3)
    witness, winner, loser = fleet.contest("f")
    witness.unlink(*set(witness.contents()) - {"f"})
    loser.commit()
    witness.commit()
    for device in (winner, loser):
        getattr(device, save)("f", b"more by " + device.name.encode())
    fleet.settle(winner, loser)
    assert sorted(witness.shown().values()) == [b"more by b", b"more by c"]


def test_a_file_against_a_directory_becomes_a_copy_that_takes_later_updates(pair):
    a, b = pair()
    a.put("x", b"file")
    b.put("x/f", b"1")
    b.publish()
    b.put("x/g", b"2")
    assert settled(a) == {"x": b"file", "x.conflict-b/f": b"1", "x.conflict-b/g": b"2"}


def test_a_directory_against_a_file_keeps_the_name(pair):
    a, b = pair()
    a.put("x/f", b"1")
    b.put("x", b"file")
    assert settled(a) == {"x/f": b"1", "x.conflict-b": b"file"}


def test_three_devices_make_one_directory_and_one_copy_each_in_any_order():
    for order in permutations(range(3)):
        fleet = Fleet(3)
        fleet.devices[0].put("f", b"old")
        fleet.devices[0].put("moved", b"data")
        fleet.settle()
        for device in fleet.devices:
            for path in ("f", "new", f"d/{device.name}"):
                device.put(path, device.name.encode())
            device.rename("moved", f"moved-{device.name}")
        fleet.settle(*(fleet.devices[number] for number in order))
        first, *later = ("abc"[number] for number in order)
        wanted = {"f": first, "new": first, f"moved-{first}": "data"} | {f"d/{name}": name for name in "abc"}
        wanted |= {f"{path}.conflict-{name}": name for path in ("f", "new") for name in later}
        assert fleet.devices[0].shown() == {path: text.encode() for path, text in wanted.items()}


def test_an_edit_survives_one_devices_rename_and_anothers_delete_in_any_order():
    for order in permutations(range(3)):
        fleet = Fleet(3)
        a, b, c = fleet.devices
        a.put("d/f", b"old")
        fleet.settle()
        a.rename("d", "e")
        b.put("d/f", b"new")
        c.unlink("d/f")
        fleet.settle(*(fleet.devices[number] for number in order))
        assert (a.shown(), a.conflicts()) == ({"e/f": b"new"}, [("e/f", None)])


def test_deleting_the_copy_ends_the_conflict(pair):
    a, b = pair()
    a.put("f", b"a")
    b.put("f", b"b")
    settled(a)
    b.unlink(max(b.paths()))
    assert (settled(a), a.conflicts()) == ({"f": b"a"}, [])


def snapshot(device, name):
    add_snapshot(device.layers.shared, name, PastState(device.working.base, 0, None))


def test_two_snapshots_under_one_name_are_both_kept(pair):
    a, b = pair()
    roots = []
    for device in (a, b):
        device.put(device.name, b"data")
        device.publish()
        snapshot(device, b"s")
        roots.append(device.working.base.root)
    settled(a)
    found = {without_tag(name.decode()): past.tree.root for name, past in list_snapshots(a.layers.shared).items()}
    assert found == {"s": roots[0], "s.conflict-b": roots[1]}


def test_two_snapshots_of_one_state_under_one_name_are_one(pair):
    a, b = pair({"f": b"data"})
    snapshot(a, b"s")
    snapshot(b, b"s")
    settled(a)
    assert list(list_snapshots(a.layers.shared)) == [b"s"]


def test_deleting_a_snapshot_spares_one_made_since_under_its_name(pair):
    a, b = pair()
    snapshot(a, b"s")
    settled(a)
    a.put("f", b"data")
    a.publish()
    snapshot(a, b"s")
    delete_snapshot(b.layers.shared, b"s")
    settled(a)
    assert list(list_snapshots(a.layers.shared)) == [b"s"]


def test_a_merge_reads_what_changed_and_not_what_exists(pair):
    a, b = pair({f"d/{number}": b"data" for number in range(3000)})
    before = a.working.base
    a.put("d/7", b"a")
    b.put("d/2900", b"b")
    cold = node_store_on(a.store)
    trees = [Tree(cold, tree.root) for tree in (before, b.write_out(), a.write_out())]
    a.store.reads = 0
    list(merging(*trees, Origin("b", bytes(32))))
    assert 0 < a.store.reads <= 15
