"""`import` follows the patterns, and replaces nothing unasked."""

import os
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from testkit.devices import Pair, apart, run
from testkit.git import git, git_script
from tests.trees import describe, names, texts, write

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
        assert copy.name.startswith("letter.conflict-ann-" if first == "old" else "letter.conflict-bob-")
        assert texts(pair.here / path) == {"same": "same", "letter": "new", "gone": "old", copy.name: "old"}
    assert clashes(pair).keys() == {"a/letter", "b/letter"}
    assert [each.device for each in pair.conflicts(pair.ann)] == ["bob", "ann"]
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
    assert f"{top}/dir/new: added\n" in listed and f"{top}/letter: the one that was there keeps" in listed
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
    for source in ("new", "new", "old", "old"):
        imported = pair.ann.client.import_tree(tmp_path / source, pair.here.name)
        assert (imported.conflicts, imported.skipped) == (0, ())
    pair.settle()
    assert (git(pair.there, "log", "--all", "--format=%s"), clashes(pair)) == ("new\nold\n", {})


CLONES = """
git init -q -b main --template= up; for f in f g h; do echo base > up/$f; done
git -C up add .; git -C up commit -qm base
for side in one two; do for name in both untouched; do git clone -q --template= up $side/$name; done; done
git clone -q --bare --template= up one/bare; git clone -q --bare --template= up two/bare; git -C two/bare branch extra
cd one/both; echo stashed > f; git stash -q; echo one > f; git rm -q h; git commit -qam one
cd ../../two/both; git branch topic; mkdir new; echo two > new/file; git add new; git commit -qm two
echo uncommitted > g; echo secret > new/.env; chmod 600 f .git/config; chmod 700 .git
"""


@pytest.mark.parametrize("how", ["in turn", "apart"])
def test_two_clones_become_one_repository_with_the_work_of_both(pair: Pair, tmp_path: Path, how: str) -> None:
    git_script(tmp_path, CLONES)
    pair.bob.configure("ignore", ".env")
    with apart(*[pair.bob] * (how == "apart")):
        pair.ann.client.import_tree(tmp_path / "one", pair.here.name)
        pair.settle() if how == "in turn" else pair.ann.sync()
        pair.bob.client.import_tree(tmp_path / "two", pair.here.name)
    pair.settle()
    both, (conflict,) = pair.here / "both", pair.conflicts(pair.ann)
    assert conflict.path.endswith("/both") and "what bob committed on main" in str(conflict.summary)
    branches = git(both, "branch", "--format=%(refname:short) %(subject)")
    assert re.fullmatch(r"main one\nmain\.conflict-bob-\w+ two\ntopic base\n", branches)
    assert (git(both, "status", "--porcelain"), git(both, "show", "stash:f")) == (" M g\n", "stashed\n")
    assert [(both / each).stat().st_mode & 0o777 for each in ("f", ".git/config", ".git")] == [0o600, 0o600, 0o700]
    assert git(pair.here / "untouched", "status", "--porcelain") + git(both, "fsck", "--no-dangling") == ""
    assert git(pair.here / "bare", "branch", "--format=%(refname:short)") == "extra\nmain\n"
    assert [path.read_text() for path in pair.there.rglob(".env")] == ["secret\n"]


def test_a_repository_that_is_imported_again_gains_no_copy_and_no_branch(pair: Pair, tmp_path: Path) -> None:
    git_script(tmp_path, CLONES)
    write(tmp_path, {"one/both/untracked": "old", "two/both/untracked": "new", "two/both/f": "clashes"})
    os.utime(tmp_path / "one/both/untracked", (YEAR_AGO_S, YEAR_AGO_S))
    pair.ann.client.import_tree(tmp_path / "one/both", top := pair.here.name)
    version = pair.ann.sync()
    planned = pair.ann.client.import_tree(tmp_path / "two/both", top, dry_run=True)
    assert pair.ann.sync() == version
    assert pair.ann.client.import_tree(tmp_path / "two/both", top) == planned
    assert {each.action for each in planned.outcomes} >= {"newer", "older", "diverged"}
    assert [(pair.here / each).read_text() for each in ("f", "untracked")] == ["one\n", "new"]
    merged = names(pair.here), git(pair.here, "for-each-ref"), git(pair.here, "stash", "list")
    for side in ("two", "one"):
        assert pair.ann.client.import_tree(tmp_path / side / "both", top).conflicts == 0
    assert (names(pair.here), git(pair.here, "for-each-ref"), git(pair.here, "stash", "list")) == merged


def test_what_an_import_cannot_see_of_a_repository_is_not_taken_for_deleted(pair: Pair, tmp_path: Path) -> None:
    script = "git init -q --template= p; cd p; echo text > file; git add .; git commit -qm one; git worktree add ../w"
    git_script(pair.here, script)
    run("cp", "-a", pair.here / "p", tmp_path)
    (tmp_path / "p/.git/worktrees/w/gitdir").write_text("/elsewhere/w/.git\n")
    (tmp_path / "p/.snapshots").mkdir()
    assert len(pair.ann.client.import_tree(tmp_path, pair.here.name).skipped) == 1
    assert [git(pair.here / each, "status", "--porcelain") for each in "pw"] == ["", ""]


@pytest.mark.parametrize("how", ["in turn", "apart"])
def test_equal_files_keep_what_either_side_has_set_and_nothing_private_opens(
    pair: Pair, tmp_path: Path, how: str
) -> None:
    sides = tmp_path / "one", tmp_path / "two"
    kinds = "program", "secret", "tagged", "shared", "closed/file"
    for side in sides:
        write(side, {f"{owner.name}/{kind}": "equal" for owner in sides for kind in kinds} | {"both": "equal"})
        script = "chmod +x program; chmod 600 secret; chmod 700 closed; setfacl -m u:7001:rw shared"
        run("sh", "-ec", script, cwd=side / side.name)
        os.setxattr(side / side.name / "tagged", "user.note", b"mine")
        os.setxattr(side / "both", "user.note", side.name.encode())
    with apart(*[pair.bob] * (how == "apart")):
        pair.ann.client.import_tree(sides[0], pair.here.name)
        pair.settle() if how == "in turn" else pair.ann.sync()
        os.utime(sides[1] / "one/secret")  # so that its ctime is the latest
        narrowed = {
            each.path.partition("/")[2] for each in pair.bob.client.import_tree(sides[1], pair.here.name).outcomes
        }
    pair.settle()
    assert how == "apart" or narrowed >= {"one/secret", "two/secret", "one/closed", "two/closed"}
    for side in sides:
        wanted, got = (
            {path: (each.mode, each.xattrs) for path, each in describe(top / side.name).items()}
            for top in (side, pair.here)
        )
        assert got == wanted
    assert {os.getxattr(pair.here / "both", name) for name in os.listxattr(pair.here / "both")} == {b"one", b"two"}
    assert clashes(pair) == {}


def test_a_copy_is_named_after_the_device_that_wrote_it_and_not_one_that_renamed_it(pair: Pair, tmp_path: Path) -> None:
    write(pair.here, {"draft": "old"})
    aged(pair.here)
    pair.settle()
    (pair.there / "draft").rename(pair.there / "letter")
    write(tmp_path, {"letter": "new"})
    pair.bob.client.import_tree(tmp_path, pair.here.name)
    (conflict,) = pair.conflicts(pair.bob)
    assert (conflict.device, (pair.bob.root / str(conflict.copy)).read_text()) == ("ann", "old")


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
