"""A program saves over another device's version of a file, which it has never read."""

import os
import subprocess

import pytest

from tests.devices import run, wait_for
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


def test_another_program_of_the_same_device_is_as_on_a_local_disk(pair, notes):
    notes.read_text()
    run("sh", "-c", "echo other > notes", cwd=pair.there)
    pair.settle()
    notes.write_text("saved\n")
    assert shown(pair) == ("saved\n", [])


@pytest.mark.parametrize("copying", ["yes", "no"])
def test_vim_told_to_write_anyway_keeps_the_unseen_version(pair, notes, tmp_path, copying):
    options = f"set noswapfile backupskip= backupdir=. backupcopy={copying} writebackup"
    command = ["vim", "-u", "NONE", "-i", "NONE", "-Nes", "-c", options, notes]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True, env={"PATH": os.environ["PATH"]}) as vim:
        print(f"s/first/bob/\ncall writefile([], '{tmp_path}/ready')", file=vim.stdin, flush=True)
        wait_for((tmp_path / "ready").exists, "vim")
        edit_on_ann(pair)
        vim.communicate("w!\ny\nq!\n")
    assert shown(pair) == ("bob\n", [("ann", "first\nann\n")])
