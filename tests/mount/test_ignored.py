"""Paths that match `ignore` stay on the device that made them."""

import os
from pathlib import Path

import pytest

from tests.devices import Fleet, Pair, run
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


def test_an_open_file_moved_into_an_ignored_directory_leaves_the_other_devices(ignoring: Pair) -> None:
    (ignoring.here / "build").mkdir()
    with (ignoring.here / "file").open("wb", 0) as file:
        file.write(b"before ")
        os.fsync(file.fileno())
        ignoring.settle()
        assert names(ignoring.there) == ["file"]
        (ignoring.here / "file").rename(ignoring.here / "build/file")
        file.write(b"after")
    ignoring.settle()
    assert (texts(ignoring.here), names(ignoring.there)) == ({"build/file": "before after"}, [])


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
    for turn in ("first", "second"):
        (ignoring.here / "project/src/build").mkdir(parents=True)
        for name in ("a.tmp", "src/build/out", "src/main.c"):
            (ignoring.here / "project" / name).write_text(turn)
        ignoring.settle()
        run("rm", "-r", ignoring.there / "project")
        ignoring.settle()
    assert names(ignoring.there) == []
    assert texts(ignoring.here) == {
        "project.ignored/a.tmp": "first",
        "project.ignored/src/build/out": "first",
        "project.ignored/a.tmp-2": "second",
        "project.ignored/src/build-2/out": "second",
    }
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
