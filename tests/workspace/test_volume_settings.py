"""Patterns, `.gitignore` files and merge rules that hold for every device."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from testkit.devices import Fleet, Pair, apart, run, settle, wait_for
from testkit.git import git
from tests.trees import names, texts, write


@pytest.fixture
def following(pair: Pair) -> Iterator[Pair]:
    pair.ann.configure("gitignore", "true")
    pair.settle()
    yield pair
    pair.bob.configure("gitignore")


def paths(top: Path) -> set[str]:
    return {str(path.relative_to(top)) for path in top.rglob("*") if path.is_file() and ".git" not in path.parts}


def test_the_volumes_patterns_hold_everywhere_and_a_devices_own_have_the_last_word(pair: Pair) -> None:
    with apart(pair.bob):
        pair.ann.ctl("ignore", "add", "--volume", "*.o", "!keep.o")
        pair.bob.client.change_volume_patterns(add=("*.a",))
    pair.bob.configure("ignore", "!bobs.o")
    pair.settle()
    write(pair.here, dict.fromkeys(["x.a", "anns"], ""))
    write(pair.there, dict.fromkeys(["x.o", "keep.o", "bobs.o"], ""))
    pair.settle()
    assert paths(pair.here) & paths(pair.there) == {"anns", "keep.o", "bobs.o"}
    assert [each["pattern"] for each in pair.bob.json("ignore", "list")] == ["*.a", "*.o", "!keep.o", "!bobs.o"]
    assert "ignored, by *.o (the volume)" in pair.bob.ctl("ignore", "check", pair.there / "x.o").stdout
    assert "--volume" in pair.bob.refusal("ignore", "remove", "*.o")
    assert "not closed" in pair.bob.refusal("ignore", "add", "--volume", "fine", "[oops")
    pair.bob.ctl("ignore", "remove", "--volume", "*.o", "!keep.o", "*.a")
    pair.settle()
    assert pair.ann.client.volume_settings().ignore == ()


def test_nested_gitignore_files_are_followed_as_git_does_and_as_they_change(following: Pair) -> None:
    here, there = following.here, following.there
    git(here, "init")
    write(here, {".gitignore": "\ufeff*.log\r\n/top\r\nbuild/", "sub/.gitignore": "!keep.log\n/top2\n"})
    following.settle()
    made = ["a.log", "top", "top2", "build/keep.log", "sub/keep.log", "sub/b.log", "sub/top", "sub/top2"]
    write(there, dict.fromkeys(made, ""))
    following.settle()
    assert paths(here) == set(git(there, "ls-files", "-o", "--exclude-standard").split())
    assert paths(here) == {".gitignore", "sub/.gitignore", "top2", "sub/keep.log", "sub/top"}
    assert "sub/.gitignore, line 2)" in following.bob.ctl("ignore", "check", there / "sub/top2").stdout
    write(there, {"sub/.gitignore": "*.txt\n!*.log\n", "sub/new.txt": "", "sub/new.log": ""})
    following.settle()
    assert {"sub/new.txt", "sub/new.log"} & paths(here) == {"sub/new.log"}


def test_a_gitignore_hides_nothing_of_gits_own_and_stops_at_another_repository(following: Pair) -> None:
    here, there = following.here, following.there
    write(here, {".gitignore": "*\n!inner\n!bare\n"})
    git(here, "init")
    git(here, "init", "--bare", "bare")
    git(here, "init", "-b", "main", "inner")
    write(here, {"inner/file": "text"})
    git(here / "inner", "add", "file")
    for repository in (here, here / "inner"):
        git(repository, "commit", "--allow-empty", "-m", "first")
    git(here / "inner", "push", "../bare", "main")
    following.settle()
    for repository in (there, there / "inner", there / "bare"):
        git(repository, "fsck")
        assert git(repository, "log", "--all", "--format=%s") == "first\n"
    assert git(there / "inner", "status", "--porcelain") == ""


def test_files_that_git_tracks_are_shared_although_a_gitignore_matches_them(following: Pair, tmp_path: Path) -> None:
    git(tmp_path, "init")
    write(tmp_path, {".gitignore": "build/\n*.log\nvendor/\n", "golden.log": "tracked"})
    git(tmp_path, "add", "-f", ".")
    git(tmp_path, "commit", "-m", "first")
    git(following.here, "clone", "-c", "index.version=4", tmp_path, "project")
    git(following.here / "project", "worktree", "add", "../linked")
    following.settle()
    here, there = following.here / "project", following.there / "project"
    write(here, {"build/deep/keep": "tracked", "build/deep/ann.o": "ann"})
    write(there, {"build/deep/bob.o": "bob"})
    git(here, "add", "-f", "build/deep/keep")
    git(here, "-c", "protocol.file.allow=always", "submodule", "add", "-f", tmp_path, "vendor/lib")
    git(here, "commit", "-m", "second")
    wait_for((there / "build/deep/keep").exists, "the tracked file to show")
    run("sed", "-i", "s/tracked/edited/", here / "golden.log")
    following.settle()
    assert texts(here / "build") == {"deep/keep": "tracked", "deep/ann.o": "ann"}
    assert texts(there / "build") == {"deep/keep": "tracked", "deep/bob.o": "bob"}
    assert git(there, "status", "--porcelain") == " M golden.log\n"
    assert (following.there / "linked/golden.log").read_text() == "tracked"
    assert names(there / "vendor/lib") == [".git", ".gitignore", "golden.log"]


@pytest.mark.parametrize("where", [(), ("--volume",)])
def test_what_git_checks_out_is_shared_despite_a_pattern_unless_it_was_local(
    pair: Pair, where: tuple[str, ...]
) -> None:
    here, there = pair.here, pair.there
    git(here, "init", "-b", "main")
    git(here, "commit", "--allow-empty", "-m", "first")
    git(here, "branch", "old")
    write(here, {"dist/deep/x": "shared"})
    (here / "dist/link").symlink_to("deep/x")
    pair.ann.ctl("ignore", "add", *where, "dist/", ".env")
    pair.settle()
    write(here, {".env": "template"})
    git(here, "add", ".")
    git(here, "commit", "-m", "second")
    git(here, "switch", "old")
    pair.settle()
    assert names(there) == [".git"]
    write(here, {"dist/untracked": "mine"})
    git(here, "switch", "main")
    write(here, {".env": "secret", "dist/deep/later": "mine"})
    git(here, "stash")
    git(here, "stash", "pop")
    pair.settle()
    assert git(there, "status", "--porcelain") == " D .env\n"
    assert paths(here) - paths(there) == {".env", "dist/untracked", "dist/deep/later"}
    pair.ann.ctl("fsck")
    pair.ann.ctl("ignore", "remove", *where, "dist/", ".env")


def test_a_merge_rule_in_one_devices_file_is_carried_over_and_holds_for_the_others(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    ann.configure("no_text_merge", "*.first")
    cat.stop()
    with (cat.state / "config.toml").open("a") as file:
        file.write('no_text_merge = ["*.txt"]\n')
    cat.start().ctl("resolver", "add", "*.own", "--", "false", "{ours}", "{theirs}")
    files = "a.txt", "a.own", "a.md"
    write(ann.root, dict.fromkeys(files, "1\n2\n3\n"))
    settle(ann, bob, cat)
    assert sorted(bob.json("config", "no_text_merge")) == ["*.first", "*.txt"]
    with apart(bob):
        write(ann.root, dict.fromkeys(files, "ann\n2\n3\n"))
        write(bob.root, dict.fromkeys(files, "1\n2\nbob\n"))
    settle(ann, bob, cat)
    assert [each.path for each in bob.client.conflicts()] == ["a.own", "a.txt"]
    assert (bob.root / "a.md").read_text() == "ann\n2\nbob\n"
    bob.configure("no_text_merge")
    settle(ann, bob, cat)
    cat.restart()
    settle(ann, bob, cat)
    assert cat.json("config", "no_text_merge") == []
    assert not any("mismerge" in repr(device.status()) for device in (ann, bob, cat))
