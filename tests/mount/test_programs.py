"""Real programs at work in a mount."""

import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from testkit.devices import Pair, run
from testkit.git import git
from tests.trees import describe, grow_awkward_tree, grow_tree, names


def test_a_cloned_and_repacked_repository_is_sound_on_every_device(pair: Pair, tmp_path: Path) -> None:
    origin = grow_tree(tmp_path / "origin", 40)
    (origin / "large").write_bytes(random.Random(3).randbytes(6 << 20))
    for step in (("init",), ("add", "."), ("commit", "-m", "First")):
        git(origin, *step)
    git(pair.here, "clone", "--no-local", origin, "clone")
    (pair.here / "clone/file-0").write_text("changed")
    git(pair.here / "clone", "commit", "-am", "Second")
    git(pair.here / "clone", "gc", "--prune=now")
    pair.settle()
    for clone in (pair.here / "clone", pair.there / "clone"):
        assert git(clone, "fsck", "--full", "--strict") == ""
        assert git(clone, "--no-optional-locks", "status", "--porcelain") == ""
        assert git(clone, "log", "--format=%s").split() == ["Second", "First"]


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_a_sqlite_database_is_sound_on_every_device(pair: Pair, mode: str) -> None:
    with closing(sqlite3.connect(pair.here / "db")) as writer, closing(sqlite3.connect(pair.here / "db")) as reader:
        assert writer.execute(f"pragma journal_mode = {mode}").fetchone() == (mode,)
        writer.execute("create table rows (number integer primary key, data blob)")
        for batch in range(1, 21):
            with writer:
                writer.executemany("insert into rows (data) values (randomblob(?))", [(2000,)] * 20)
            assert reader.execute("select count(*) from rows").fetchall() == [(batch * 20,)]
        writer.execute("delete from rows")
        writer.rollback()
        writer.execute("vacuum")
    pair.settle()
    with closing(sqlite3.connect(pair.there / "db")) as other:
        assert other.execute("pragma integrity_check").fetchall() == [("ok",)]
        assert other.execute("select count(*) from rows").fetchall() == [(400,)]


def test_a_second_rsync_finds_nothing_to_copy_on_any_device(pair: Pair, tmp_path: Path) -> None:
    source = grow_awkward_tree(grow_tree(tmp_path / "tree", 40))
    run("rsync", "-aHX", source, pair.here)
    pair.settle()
    for copy in (pair.here, pair.there):
        assert run("rsync", "-aHX", "--checksum", "--delete", "--itemize-changes", source, copy).stdout == ""


def test_tar_unpacks_and_packs_a_tree_unchanged(folder: Path, tmp_path: Path) -> None:
    source, tar = grow_awkward_tree(tmp_path / "tree"), ("tar", "--format=posix", "--xattrs", "--sparse")
    (tmp_path / "back").mkdir()
    for origin, destination in ((tmp_path, folder), (folder, tmp_path / "back")):
        run(*tar, "-cf", tmp_path / "archive", "-C", origin, "tree")
        run(*tar, "-xpf", tmp_path / "archive", "-C", destination)
    assert describe(tmp_path / "back/tree") == describe(source)


def test_make_builds_a_program_that_runs_on_every_device_and_rebuilds_it_only_when_needed(pair: Pair) -> None:
    (pair.here / "Makefile").write_text("hello: hello.o\n")
    for word in ("first", "second"):
        (pair.here / "hello.c").write_text(f'#include <stdio.h>\nint main(void) {{ puts("{word}"); return 0; }}\n')
        run("make", cwd=pair.here)
        pair.settle()
        for directory in (pair.here, pair.there):
            assert run(directory / "hello").stdout == f"{word}\n"
            run("make", "--question", cwd=directory)


def test_an_editors_save_by_rename_is_one_modification(pair: Pair) -> None:
    (pair.here / "notes").write_text("first draft\n")
    (pair.here / "notes").chmod(0o640)
    pair.settle()
    before = pair.bob.status().version
    assert (pair.there / "notes").read_text() == "first draft\n"
    run("sed", "-i", "s/first/second/", pair.here / "notes")
    pair.settle()
    assert (names(pair.there), (pair.there / "notes").read_text()) == (["notes"], "second draft\n")
    assert (pair.there / "notes").stat().st_mode & 0o777 == 0o640
    assert [change.change for change in pair.bob.client.diff(str(before))] == ["modified"]
