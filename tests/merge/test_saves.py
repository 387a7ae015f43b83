"""Editors' saves merge as edits of the one file, whether published whole or step by step."""

import stat
from itertools import product

import pytest

from tests.merge import editors
from tests.merge.editors import EDITORS
from tests.merge.fleet import Fleet

BASE = b"".join(b"line %d\n" % number for number in range(9))

every_editor = pytest.mark.parametrize("editor", EDITORS)
whole_or_split = pytest.mark.parametrize("is_split", [False, True], ids=["whole", "split"])
once_or_often = pytest.mark.parametrize("times", [1, 2])


def edited(**words):
    """`edited(a=1)` has "a" in place of line 1."""
    data = BASE
    for word, number in words.items():
        data = data.replace(b"line %d" % number, word.encode())
    return data


def save(device, editor, data, is_split, times=1, path="d/f"):
    drafts = [data.replace(b"\n%b\n" % device.name.encode(), b"\ndraft %d\n" % n) for n in range(1, times)]
    for each in (*drafts, data):
        for _ in editor(device, path, each):
            if is_split:
                device.publish()
        device.publish()


def outcome(device, *used):
    """What it shows and its conflicts, less the backups that an editor means to leave."""
    shown, conflicts = device.shown(), device.conflicts()
    if editors.vim_keeping_backup in used:
        shown = {path: data for path, data in shown.items() if "~" not in path}
        conflicts = [each for each in conflicts if "~" not in each[0]]
    return shown, conflicts


@every_editor
@whole_or_split
@once_or_often
def test_saves_of_different_lines_merge(pair, editor, is_split, times):
    for other in EDITORS:
        a, b = pair({"d/f": BASE})
        save(a, other, edited(a=1), is_split, times)
        save(b, editor, edited(b=7), is_split, times)
        a.fleet.settle()
        assert outcome(a, editor, other) == ({"d/f": edited(a=1, b=7)}, []), other


@every_editor
@whole_or_split
@once_or_often
def test_saves_of_one_line_make_exactly_one_copy(pair, editor, is_split, times):
    for other in EDITORS:
        a, b = pair({"d/f": BASE})
        save(a, other, edited(a=4), is_split, times)
        save(b, editor, edited(b=4), is_split, times)
        a.fleet.settle()
        files = {"d/f": edited(a=4), "d/f.conflict-b": edited(b=4)}
        assert outcome(a, editor, other) == (files, [("d/f", "d/f.conflict-b")]), other


# Once a delete is published alone, what follows is a new file, with its own mode and no record of what it replaced.
all_but_a_split_delete = pytest.mark.parametrize(
    ("editor", "is_split"),
    [case for case in product(EDITORS, [False, True]) if case != (editors.unlink_then_create, True)],
)


def may_keep_both(*used):
    """In some orders of the steps: after a delete, or where one editor copies to the backup that another renames to."""
    renames_to_backup = {editors.vim, editors.vim_keeping_backup} & {*used}
    return editors.unlink_then_create in used or (editors.vim_backupcopy in used and renames_to_backup)


@all_but_a_split_delete
def test_three_devices_saves_merge_when_their_steps_are_interleaved(editor, is_split):
    for other in EDITORS:
        fleet = Fleet(3)
        a, b, c = fleet.devices
        a.put("d/f", BASE)
        fleet.settle()
        for device, program, number in ((a, editor, 1), (b, other, 4), (c, editor, 7)):
            device.withholds = True
            save(device, program, edited(**{device.name: number}), is_split)
        a.hear(b)
        a.hear(c)
        fleet.settle()
        shown, conflicts = outcome(b, editor, other)
        if conflicts and is_split and may_keep_both(editor, other):
            assert all(any(b"\n%b\n" % word in data for data in shown.values()) for word in (b"a", b"b", b"c")), other
        else:
            assert (shown, conflicts) == ({"d/f": edited(a=1, b=4, c=7)}, []), other


def test_an_edit_does_not_follow_a_backup_that_was_folded_into_an_equal_one():
    fleet = Fleet(3)
    a, b, c = fleet.devices
    a.put("d/f", BASE)
    fleet.settle()
    a.put("d/f~", BASE)
    a.commit()
    save(b, editors.vim_keeping_backup, edited(b=4), is_split=True)
    save(c, editors.in_place, edited(c=7), is_split=False)
    fleet.settle(b, c)
    assert (a.shown(), a.conflicts()) == ({"d/f": edited(b=4, c=7), "d/f~": BASE}, [])


@every_editor
@whole_or_split
@pytest.mark.parametrize(("old", "new", "place"), [("d/f", "d/g", "d/g"), ("d", "e", "e/f")])
def test_a_save_follows_a_rename(pair, either_order, editor, is_split, old, new, place):
    for times in (1, 2):
        a, b = pair({"d/f": BASE})
        a.rename(old, new)
        save(b, editor, edited(b=7), is_split, times)
        either_order(a, b)
        assert outcome(a, editor) == ({place: edited(b=7)}, []), times


@all_but_a_split_delete
def test_a_save_keeps_a_change_of_mode(pair, either_order, editor, is_split):
    a, b = pair({"d/f": BASE})
    a.chmod("d/f", 0o600)
    save(b, editor, edited(b=7), is_split)
    either_order(a, b)
    assert outcome(a, editor) == ({"d/f": edited(b=7)}, [])
    assert stat.S_IMODE(a.stat("d/f").mode) == 0o600


@all_but_a_split_delete
def test_a_save_outlives_a_delete_and_the_user_is_told(pair, either_order, editor, is_split):
    for deleted, times in product(["d/f", "d"], [1, 2]):
        a, b = pair({"d/f": BASE})
        a.remove_tree(deleted)
        save(b, editor, edited(b=7), is_split, times)
        either_order(a, b)
        assert outcome(a, editor) == ({"d/f": edited(b=7)}, [("d/f", None)]), (deleted, times)


def test_a_file_made_again_after_both_sides_deleted_it_is_no_conflict(pair):
    a, b = pair({"d/f": BASE})
    a.unlink("d/f")
    save(b, editors.unlink_then_create, edited(b=7), is_split=True)
    a.fleet.settle()
    assert outcome(a) == ({"d/f": edited(b=7)}, [])


def test_an_append_and_a_save_that_keeps_a_backup_outlive_a_delete_without_repeating_a_line(pair):
    a, b = pair({"d/f": BASE})
    a.unlink("d/f")
    b.put("d/f", BASE + b"more\n")
    save(b, editors.vim_keeping_backup, edited(b=7) + b"more\n", is_split=False)
    a.fleet.settle()
    assert a.shown() == {"d/f": edited(b=7) + b"more\n", "d/f~": BASE + b"more\n"}


@pytest.mark.parametrize("suffix", [".1", "-2025-12-31"])
def test_an_edit_follows_a_file_that_is_put_away_under_a_number(pair, suffix):
    a, b = pair({"f": BASE})
    a.rename("f", "f" + suffix)
    a.put("f", b"new\n")
    b.put("f", edited(b=7))
    a.fleet.settle()
    assert (a.shown(), a.conflicts()) == ({"f": b"new\n", "f" + suffix: edited(b=7)}, [])
