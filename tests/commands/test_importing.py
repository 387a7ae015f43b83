"""`import` follows the patterns, and replaces nothing unasked."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from testkit.devices import Pair, apart, run
from testkit.git import git
from tests.trees import names, texts, write

YEAR_AGO_S = 1_000_000_000


def aged(top: Path) -> Path:
    for path in top.rglob("*"):
        os.utime(path, (YEAR_AGO_S, YEAR_AGO_S))
    return top


def clashes(pair: Pair) -> dict[str, Path]:
    """The conflicts in this test's directory, each with its copy on bob."""
    found = pair.conflicts(pair.bob)
    return {each.path.partition("/")[2]: pair.bob.root / str(each.copy) for each in found}


def test_ignored_paths_are_imported_to_this_device_only(pair: Pair, tmp_path: Path) -> None:
    pair.ann.configure("ignore", ".env", "build/")
    files = {".env": "secret", "build/deep/out": "object", "src/.env": "inner", "src/main.c": "code"}
    write(tmp_path, files)
    assert pair.ann.json("import", tmp_path, pair.here / "proj")["ignored"] == 3
    assert texts(pair.here / "proj") == files
    pair.ann.client.import_tree(tmp_path / "src", f"{pair.here.name}/new/build/way/src")
    assert texts(pair.here / "new") == {"build/way/src/.env": "inner", "build/way/src/main.c": "code"}
    pair.settle()
    assert (texts(pair.there), names(pair.there / "new")) == ({"proj/src/main.c": "code"}, [])

    (pair.here / "proj/.env").write_text("edited")
    (older,) = [each for each in pair.ann.client.import_tree(tmp_path, f"{pair.here.name}/proj").outcomes if each.copy]
    assert (pair.here / "proj/.env").read_text() == "edited"
    assert (pair.ann.root / str(older.copy)).read_text() == "secret"
    with (pair.here / "proj/.env").open() as held:
        pair.ann.client.import_tree(tmp_path, f"{pair.here.name}/proj", overwrite=True)
        assert (held.read(), (pair.here / "proj/.env").read_text()) == ("edited", "secret")
    pair.settle()
    assert texts(pair.there) == {"proj/src/main.c": "code"}


def test_the_newer_file_keeps_the_name_whichever_is_imported_first(pair: Pair, tmp_path: Path) -> None:
    write(tmp_path / "old", {"same": "same", "letter": "old", "gone": "old"})
    write(tmp_path / "new", {"same": "same", "letter": "new"})
    aged(tmp_path / "old")
    for path, first, second in (("a", "new", "old"), ("b", "old", "new")):
        pair.ann.client.import_tree(tmp_path / first, f"{pair.here.name}/{path}")
        pair.settle()
        for source in (second, "old", "new"):
            pair.bob.client.import_tree(tmp_path / source, f"{pair.here.name}/{path}")
        pair.settle()
        copy = clashes(pair)[f"{path}/letter"]
        assert texts(pair.here / path) == {"same": "same", "letter": "new", "gone": "old", copy.name: "old"}
    assert clashes(pair).keys() == {"a/letter", "b/letter"}
    pair.ann.ctl("resolve", pair.here, "--keep", "copy")
    assert texts(pair.here / "a") == texts(pair.here / "b") == texts(tmp_path / "old")


def test_of_two_imports_made_apart_the_first_to_commit_keeps_the_name(pair: Pair, tmp_path: Path) -> None:
    write(tmp_path, {"old/letter": "old", "new/letter": "new"})
    with apart(pair.bob):
        pair.ann.client.import_tree(aged(tmp_path / "old"), pair.here.name)
        pair.bob.client.import_tree(tmp_path / "new", pair.here.name)
        pair.ann.sync()
    pair.settle()
    assert texts(pair.here) == {"letter": "old", clashes(pair)["letter"].name: "new"}
    pair.ann.ctl("resolve", pair.here, "--keep", "copy")
    assert texts(pair.here) == {"letter": "new"}


def test_a_dry_run_lists_what_then_happens_and_changes_nothing(pair: Pair, tmp_path: Path) -> None:
    pair.ann.configure("ignore", "*.o")
    write(pair.here, present := {"same": "same", "letter": "mine", "x.o": "mine"})
    write(tmp_path, {"same": "same", "letter": "old!", "dir/new": "new", "dir/y.o": "", "x.o": "old!"})
    version, top = pair.ann.sync(), pair.here.name
    listed = pair.ann.ctl("import", aged(tmp_path), pair.here, "--dry-run").stdout
    assert f"{top}/dir/new: added\n" in listed and f"{top}/letter: the imported one is not newer" in listed
    planned = pair.ann.client.import_tree(tmp_path, top, dry_run=True)
    pair.ann.client.import_tree(tmp_path, top, dry_run=True, overwrite=True)
    assert (texts(pair.here), pair.ann.sync()) == (present, version)
    done = pair.ann.client.import_tree(tmp_path, top)
    assert done.outcomes == tuple(each for each in planned.outcomes if each.action != "added")
    assert (done.unchanged, done.conflicts, done.ignored, done.entries) == (1, 2, 2, planned.entries)
    run("rm", "-r", *pair.here.iterdir())


def test_a_gitignore_is_followed_except_for_what_git_tracks(pair: Pair, tmp_path: Path) -> None:
    git(tmp_path, "init")
    files = {".gitignore": "build/\n.env\n", ".env": "", "build/out": "", "build/keep": "", "a/.gitignore": "*.c"}
    write(tmp_path, files | {"a/x.c": "", "x.c": ""})
    git(tmp_path, "add", ".")
    git(tmp_path, "add", "-f", "build/keep")
    git(tmp_path, "commit", "-m", "first")
    pair.ann.configure("gitignore", "true")
    pair.ann.client.import_tree(tmp_path, pair.here.name)
    pair.ann.configure("gitignore")
    pair.settle()
    assert git(pair.there, "status", "--porcelain", "--ignored") == ""
    assert git(pair.here, "status", "--porcelain", "--ignored") == "!! .env\n!! a/x.c\n!! build/out\n"


def test_an_old_copy_of_a_repository_does_not_move_its_branch(pair: Pair, tmp_path: Path) -> None:
    git(tmp_path, "init", "new")
    git(tmp_path / "new", "commit", "--allow-empty", "-m", "old")
    aged(shutil.copytree(tmp_path / "new", tmp_path / "old"))
    git(tmp_path / "new", "commit", "--allow-empty", "-m", "new")
    git(tmp_path / "new", "pack-refs", "--all")  # so that the old copy's loose ref would win, file by file
    for source, conflicts in (("new", 0), ("new", 0), ("old", 1), ("old", 0)):
        imported = pair.ann.client.import_tree(tmp_path / source, pair.here.name)
        assert (imported.conflicts, imported.skipped) == (conflicts, ())
    pair.settle()
    assert git(pair.there, "log", "--format=%s") == "new\nold\n"
    (copy,) = clashes(pair).values()
    assert git(pair.there, "--git-dir", copy, "log", "--format=%s") == "old\n"
    shutil.rmtree(copy)


def test_a_database_is_never_given_the_log_of_another(pair: Pair, tmp_path: Path) -> None:
    def rows(path: Path) -> list[tuple[str]]:
        with closing(sqlite3.connect(path)) as database:
            return database.execute("SELECT * FROM notes").fetchall()

    (tmp_path / "old").mkdir()
    with closing(sqlite3.connect(tmp_path / "db", isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode=wal; CREATE TABLE notes AS SELECT 'old'")
        for name in ("db", "db-wal"):
            shutil.copy(tmp_path / name, tmp_path / "old")
        database.execute("INSERT INTO notes VALUES ('new')")
    pair.ann.client.import_tree(tmp_path / "db", pair.here.name)
    pair.ann.client.import_tree(aged(tmp_path / "old"), pair.here.name)
    pair.settle()
    assert (rows(pair.there / "db"), rows(clashes(pair)["db"])) == ([("old",), ("new",)], [("old",)])
    pair.bob.client.resolve(pair.here.name, keep_copy=False)
