"""A program saves over another device's version of a file, which it has never read."""

import json
import os
import select
import shutil
import subprocess

import pytest

from oceanfs.filesystem.save_origin import is_made_from_older
from testkit.devices import PATIENCE_S, run
from tests.trees import texts


def in_place(path, text):
    path.write_text(text)


def without_truncating_first(path, text):
    with path.open("r+") as file:
        file.write(text)
        file.truncate()


def by_rename(path, text):
    path.with_name(".new").write_text(text)
    path.with_name(".new").rename(path)


def with_backup(path, text):
    path.rename(backup := path.with_name(path.name + "~"))
    path.write_text(text)
    backup.unlink()


def after_deleting(path, text):
    path.unlink()
    path.write_text(text)


def shown(pair):
    """The file's text, and the device and text of each conflict copy."""
    pair.settle()
    found = [each for each in pair.ann.client.conflicts() if each.path == f"{pair.here.name}/notes"]
    assert texts(pair.here) == texts(pair.there) and len(texts(pair.here)) == 1 + len(found)
    return (pair.here / "notes").read_text(), [(each.device, (pair.ann.root / each.copy).read_text()) for each in found]


@pytest.fixture
def notes(pair):
    """As bob shows it."""
    run("sh", "-c", "echo first > notes", cwd=pair.here)
    pair.settle()
    return pair.there / "notes"


def edit_on_ann(pair, script="echo ann >> notes"):
    run("sh", "-c", script, cwd=pair.here)
    pair.settle()


@pytest.mark.parametrize("save", [in_place, without_truncating_first, by_rename, with_backup, after_deleting])
@pytest.mark.parametrize("edit", ["echo ann >> notes", "sed -i '$a ann' notes"])
def test_the_save_stands_and_the_unseen_version_is_kept(pair, notes, save, edit):
    buffer = notes.read_text()
    edit_on_ann(pair, edit)
    for _ in range(2):
        save(notes, buffer + "bob\n")
    assert shown(pair) == ("first\nbob\n", [("ann", "first\nann\n")])


def test_a_program_that_reads_again_or_never_read_or_only_appends_makes_no_conflict(pair, notes):
    notes.read_text()
    edit_on_ann(pair)
    notes.write_text(notes.read_text() + "bob\n")
    edit_on_ann(pair)
    with notes.open("a") as file:
        file.write("appended\n")
    run("sh", "-c", "echo plain > notes", cwd=pair.there)
    assert shown(pair) == ("plain\n", [])


@pytest.mark.parametrize("save", [in_place, without_truncating_first, by_rename, with_backup, after_deleting])
def test_reading_only_to_make_a_backup_does_not_count(pair, notes, tmp_path, save):
    buffer = notes.read_text()
    edit_on_ann(pair)
    shutil.copy(notes, tmp_path / "backup")
    save(notes, buffer + "bob\n")
    assert shown(pair) == ("first\nbob\n", [("ann", "first\nann\n")])


@pytest.mark.parametrize("is_stale", [True, False])
def test_a_large_file_that_is_read_again_is_judged_by_the_blocks_that_differ(pair, notes, is_stale):
    edit_on_ann(pair, "seq -f 'line %g of many' 200000 > notes")
    buffer = notes.read_text()
    edit_on_ann(pair, "sed -i 's/^line 1000 of many/what ann wrote/' notes")
    newer = notes.read_text()
    notes.write_text(saved := (buffer if is_stale else newer).replace("line 150000 of", "what bob wrote of"))
    text, copies = shown(pair)
    assert text == saved and copies == [("ann", newer)] * is_stale


def test_a_program_that_keeps_counting_in_a_shared_file_makes_no_conflict(pair, notes):
    notes.write_text('{"count": 0}')
    for _ in range(3):
        count = json.loads(notes.read_text())["count"]
        notes.with_suffix(".tmp").write_text(json.dumps({"count": count + 1}))
        notes.with_suffix(".tmp").replace(notes)
        pair.settle()
        edit_on_ann(pair, f"sed -i s/{count + 1}/{count + 2}/ notes")
    assert shown(pair) == ('{"count": 6}', [])


@pytest.mark.parametrize(
    ("older", "newer", "saved", "is_stale"),
    [
        ("a\nb\nc\n", "a\nB\nc\n", "a\nb\nC\n", True),
        ("a\nb\nc\n", "a\nc\n", "a\nb\nc\nd\n", True),
        ("a\nb\nc\n", "c\na\nb\n", "a\nb\nc\nd\n", True),
        ("a\r\nb", "a\r\nb\r\nc", "A\r\nb", True),
        ("one two three\n", "one 2 three\n", "one two 3\n", True),
        ("a\nb\nc\n", "a\nB\nc\n", "a\nB\nC\n", False),
        ("a\nb\nc\n", "a\nc\n", "a\nc\nd\n", False),
        ("a\nb\nc\n", "c\na\nb\n", "c\na\nb\nd\n", False),
        ("1\n", "2\n", "3\n", False),
        ("", "1", "2", False),
        ('{"jobs": []}', '{"jobs": [7]}', '{"jobs": []}', False),
        ('{"n": 2, "m": 1}', '{"n": 3, "m": 1}', '{"n": 4, "m": 2}', False),
        ("n: 1\nby: bob\n", "n: 2\nby: ann\n", "n: 3\nby: bob\n", False),
    ],
)
def test_content_tells_which_version_a_save_was_made_from(older, newer, saved, is_stale):
    assert is_made_from_older(older.encode(), newer.encode(), saved.encode()) == is_stale


def test_another_program_of_the_same_device_is_as_on_a_local_disk(pair, notes):
    notes.read_text()
    run("sh", "-c", "echo other > notes", cwd=pair.there)
    pair.settle()
    notes.write_text("saved\n")
    assert shown(pair) == ("saved\n", [])


@pytest.mark.parametrize("copying", ["yes", "no"])
@pytest.mark.parametrize("backup", ["backupdir=.", "backupdir=. backupext=.bak", "backupdir={}//"])
def test_vim_told_to_write_anyway_keeps_the_unseen_version(pair, notes, tmp_path, copying, backup):
    options = f"set noswapfile backupskip= {backup.format(tmp_path)} backupcopy={copying} writebackup"
    command = ["vim", "-u", "NONE", "-i", "NONE", "-N", "-T", "dumb", "-c", options, notes]
    keyboard, terminal = os.openpty()

    def type_until(keys, awaited):
        os.write(keyboard, keys)
        screen = b""
        while awaited not in screen:
            assert select.select([keyboard], [], [], PATIENCE_S)[0], screen
            screen += os.read(keyboard, 4096)

    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    with open(keyboard), subprocess.Popen(command, **streams, env={"PATH": os.environ["PATH"]}) as vim:
        os.close(terminal)
        try:
            type_until(b"", b"first")
            edit_on_ann(pair)
            type_until(b":s/first/bob/|w\r", b"(y/n)")
            type_until(b"y", b"written")
            os.write(keyboard, b"\r:q\r")
            vim.wait(PATIENCE_S)
        finally:
            vim.kill()
    assert shown(pair) == ("bob\n", [("ann", "first\nann\n")])
