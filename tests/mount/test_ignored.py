"""Paths that match `ignore` stay on the device that made them."""

import os
from pathlib import Path

import pytest

from testkit.devices import Fleet, Pair, run, wait_for
from testkit.git import git
from tests.trees import names, texts


@pytest.fixture
def ignoring(pair: Pair) -> Pair:
    pair.ann.configure("ignore", "build/", "*.tmp", "!keep.tmp")
    return pair


def test_ignored_paths_reach_neither_other_devices_nor_history(ignoring: Pair) -> None:
    (ignoring.here / "build/deep").mkdir(parents=True)
    for name in ("build/deep/out", "scratch.tmp", "keep.tmp", "source"):
        (ignoring.here / name).write_text(name)
    ignoring.settle()
    assert names(ignoring.here) == ["build", "keep.tmp", "scratch.tmp", "source"]
    assert names(ignoring.there) == names(ignoring.here / ".snapshots/@0s-ago") == ["keep.tmp", "source"]


def test_each_device_has_its_own_file_under_an_ignored_name(ignoring: Pair) -> None:
    ignoring.bob.configure("ignore", "*.tmp")
    (ignoring.here / "a.tmp").write_text("ann")
    (ignoring.there / "a.tmp").write_text("bob")
    ignoring.settle()
    assert (texts(ignoring.here), texts(ignoring.there)) == ({"a.tmp": "ann"}, {"a.tmp": "bob"})


def test_an_open_file_renamed_out_of_an_ignored_name_is_shared_with_its_later_writes(ignoring: Pair) -> None:
    with (ignoring.here / "download.tmp").open("wb", 0) as file:
        file.write(b"before ")
        number = os.fstat(file.fileno()).st_ino
        (ignoring.here / "download.tmp").rename(ignoring.here / "download")
        file.write(b"after")
    ignoring.settle()
    assert texts(ignoring.there) == texts(ignoring.here) == {"download": "before after"}
    assert (ignoring.here / "download").stat().st_ino == number


def test_an_open_file_moved_into_an_ignored_directory_takes_its_later_writes_there(ignoring: Pair) -> None:
    (ignoring.here / "build").mkdir()
    with (ignoring.here / "file").open("wb", 0) as file:
        file.write(b"before ")
        os.fsync(file.fileno())
        ignoring.settle()
        assert names(ignoring.there) == ["file"]
        (ignoring.here / "file").rename(ignoring.here / "build/file")
        file.write(b"after")
    ignoring.settle()
    assert (texts(ignoring.here), texts(ignoring.there)) == ({"build/file": "before after"}, {"file": "before "})
    wait_for((ignoring.here / "file").exists, "what was kept for the other device to show again")
    ignoring.settle()
    assert texts(ignoring.here) == {"build/file": "before after", "file": "before "}
    assert "file: kept, though ann moved it to an ignored path" in ignoring.bob.ctl("conflicts").stdout
    (ignoring.here / "file").unlink()
    ignoring.settle()
    assert (names(ignoring.there), ignoring.conflicts(ignoring.bob)) == ([], [])


def test_an_ignored_directory_moved_to_a_shared_name_is_shared_with_all_in_it(ignoring: Pair) -> None:
    (ignoring.here / "build/deep").mkdir(parents=True)
    (ignoring.here / "build/deep/out").write_text("result")
    run("mv", "build", "release", cwd=ignoring.here)
    ignoring.settle()
    assert texts(ignoring.here) == texts(ignoring.there) == {"release/deep/out": "result"}


def test_ignored_files_follow_a_directory_that_another_device_renames(ignoring: Pair) -> None:
    (ignoring.here / "project").mkdir()
    (ignoring.here / "project/a.tmp").write_text("local")
    ignoring.settle()
    (ignoring.there / "project").rename(ignoring.there / "renamed")
    ignoring.settle()
    assert texts(ignoring.here) == {"renamed/a.tmp": "local"}
    run("rm", "-r", ignoring.here / "renamed")
    assert names(ignoring.here) == []


def test_ignored_files_survive_a_restart_and_the_end_of_their_pattern(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    ann.configure("ignore", "build/")
    (ann.root / "build").mkdir()
    (ann.root / "build/out").write_text("local")
    ann.restart()
    ann.configure("ignore")
    assert texts(ann.root) == {"build/out": "local"}


def test_ignored_files_outlive_a_directory_that_another_device_deletes(ignoring: Pair) -> None:
    (ignoring.here / "project/src/build").mkdir(parents=True)
    for name in ("a.tmp", "src/build/out", "src/main.c"):
        (ignoring.here / "project" / name).write_text("mine")
    ignoring.settle()
    run("rm", "-r", ignoring.there / "project")
    ignoring.settle()
    assert names(ignoring.there) == []
    assert texts(ignoring.here) == {"project.ignored/a.tmp": "mine", "project.ignored/src/build/out": "mine"}
    assert "project.ignored' holds ignored files" in ignoring.ann.ctl("status").stdout
    run("rm", "-r", ignoring.here / "project.ignored")
    assert names(ignoring.here) == []


def test_ignored_files_outlive_a_restore_to_before_their_directory(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    ann.configure("ignore", ".env")
    (ann.root / "app").mkdir()
    (ann.root / "app/.env").write_text("secret")
    ann.ctl("restore", "/", "--at", "0")
    assert texts(ann.root) == {"app.ignored/.env": "secret"}


def test_commands_say_what_is_ignored_rather_than_pass_over_it(ignoring: Pair, tmp_path: Path) -> None:
    ann, here = ignoring.ann, ignoring.here
    (here / "build").mkdir()
    for name in ("build/out", "a.tmp", "source"):
        (here / name).write_text(name)
    assert "Left out 2 ignored paths" in ann.ctl("export", here, tmp_path / "copy").stderr
    assert names(tmp_path / "copy") == ["source"]
    for command, *rest in (("sync",), ("pin",), ("export", tmp_path / "out"), ("restore", "--at", "0")):
        assert "is ignored" in ann.refusal(command, here / "build/out", *rest)


def test_renaming_the_rehoused_directory_back_shares_nothing_that_was_ignored(pair: Pair) -> None:
    pair.ann.configure("ignore", f"/{pair.here.name}/app/conf/.env")
    (pair.here / "app/conf").mkdir(parents=True)
    (pair.here / "app/conf/.env").write_text("secret")
    for directory in ("app/conf", "app"):
        pair.settle()
        (pair.there / directory).rmdir()
    pair.settle()
    (pair.here / "app.ignored").rename(pair.here / "app")
    pair.settle()
    assert (pair.here / "app/conf/.env").read_text() == "secret"
    assert names(pair.there / "app/conf") == []


def test_ignored_files_return_with_their_directory_after_a_switch_of_branch(pair: Pair) -> None:
    pair.bob.configure("ignore", ".env", "build/")
    git(pair.here, "init", "-b", "bare")
    git(pair.here, "commit", "--allow-empty", "-m", "nothing")
    git(pair.here, "switch", "-c", "main")
    (pair.here / "app/src").mkdir(parents=True)
    (pair.here / "app/src/main.c").write_text("code")
    git(pair.here, "add", ".")
    git(pair.here, "commit", "-m", "app")
    pair.settle()
    (pair.there / "app/src/build").mkdir()
    for name in (".env", "src/build/out"):
        (pair.there / "app" / name).write_text("bob's")
    for switching_back in (pair.here, pair.there):
        git(pair.here, "switch", "bare")
        pair.settle()
        assert names(pair.there) == [".git", "app.ignored"]
        assert not (pair.there / "app/.env").exists()
        pair.bob.restart()
        git(switching_back, "switch", "main")
        wait_for((pair.there / "app/src/build/out").exists, "the ignored files to return")
        pair.settle()
        assert names(pair.there) == [".git", "app"]
        assert texts(pair.there / "app") == {".env": "bob's", "src/build/out": "bob's", "src/main.c": "code"}
        assert texts(pair.here / "app") == {"src/main.c": "code"}


def test_an_ignored_file_stays_aside_if_its_name_is_taken_and_waits_for_its_own_directory(ignoring: Pair) -> None:
    here, there = ignoring.here, ignoring.there
    (here / "app/src").mkdir(parents=True)
    for name in ("a.tmp", "b.tmp", "src/c.tmp"):
        (here / "app" / name).write_text("ann")
    ignoring.settle()
    run("rm", "-r", there / "app")
    (there / "new").mkdir()
    (there / "new/a.tmp").write_text("bob")
    ignoring.settle()
    (there / "new").rename(there / "app")
    ignoring.settle()
    expected = {"app/a.tmp": "bob", "app/b.tmp": "ann", "app.ignored/a.tmp": "ann"}
    assert texts(here) == expected | {"app.ignored/src/c.tmp": "ann"}
    (there / "app/src").mkdir()
    ignoring.settle()
    assert texts(here) == expected | {"app/src/c.tmp": "ann"}


def test_the_scratch_files_of_a_repository_go_with_it(pair: Pair) -> None:
    git(pair.here, "init", "project")
    git(pair.here / "project", "commit", "--allow-empty", "-m", "leaves a COMMIT_EDITMSG")
    pair.settle()
    run("rm", "-r", pair.there / "project")
    pair.settle()
    assert names(pair.here) == []


SAVES = {
    "sed": "sed -i s/old/new/ .env",
    "vim": "vim -es -u NONE -c 'set writebackup backupcopy=no backupskip=' -c %s/old/new/ -c wq .env",
    "ignored temporary": "echo new > .env.tmp && mv .env.tmp .env",
    "ignored backup": "mv .env .env.tmp && sed s/old/new/ .env.tmp > .env && rm .env.tmp",
    "delete first": "rm .env && echo new > .env",
    "there and back": "mv .env build/ && sed -i s/old/new/ build/.env && mv build/.env .",
}


@pytest.mark.parametrize("save", SAVES)
def test_a_shared_file_that_a_pattern_matches_stays_shared_however_it_is_saved(pair: Pair, save: str) -> None:
    (pair.here / ".env").write_text("old\n")
    pair.settle()
    pair.ann.configure("ignore", ".env", "*.tmp", "*~", "build/")
    (pair.here / "build").mkdir()
    run("sh", "-c", SAVES[save], cwd=pair.here)
    pair.settle()
    assert texts(pair.here) == texts(pair.there) == {".env": "new\n"}


@pytest.mark.parametrize("save", SAVES)
def test_saving_an_ignored_file_leaves_the_shared_one_that_it_hides(pair: Pair, save: str) -> None:
    pair.ann.configure("ignore", ".env", "*.tmp", "*~", "build/")
    (pair.here / "build").mkdir()
    (pair.here / ".env").write_text("old\n")
    (pair.there / ".env").write_text("bob's\n")
    pair.settle()
    run("sh", "-c", SAVES[save], cwd=pair.here)
    pair.settle()
    assert (texts(pair.here), texts(pair.there)) == ({".env": "new\n"}, {".env": "bob's\n"})


def test_removing_a_directory_leaves_the_shared_file_that_an_ignored_one_hid(ignoring: Pair) -> None:
    (ignoring.here / "app").mkdir()
    (ignoring.here / "app/a.tmp").write_text("ann")
    ignoring.settle()
    (ignoring.there / "app/a.tmp").write_text("bob")
    ignoring.settle()
    assert "not empty" in run("rm", "-r", ignoring.here / "app", code=1).stderr
    ignoring.settle()
    assert texts(ignoring.here) == texts(ignoring.there) == {"app/a.tmp": "bob"}


def test_a_file_is_unshared_by_deleting_it_and_syncing(pair: Pair) -> None:
    (pair.here / ".env").write_text("shared")
    pair.ann.configure("ignore", ".env")
    (pair.here / ".env").unlink()
    pair.ann.sync()
    (pair.here / ".env").write_text("secret")
    pair.settle()
    assert names(pair.there) == []
