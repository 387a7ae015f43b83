"""What restore, resolve, unmerge and undo share: the preview, the token, the mark in the log, and the undo."""

import re
import shlex
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from typing import Any

import pytest

from oceanfs import OceanError
from oceanfs.api.actions import (
    Action,
    ActionInterrupted,
    ActionResult,
    ResolveConflicts,
    Restore,
    Undo,
    Unmerge,
    run_action,
)
from oceanfs.api.call import Call
from oceanfs.api.files import DescribeConflicts
from testkit.devices import CTL, Device, Fleet, Pair, apart, run, wait_for
from tests.clashes import clash, untagged
from tests.ctl.test_merged import ANNS, BOBS, BOTH, merge
from tests.trees import texts, texts_so_far, write


def act(device: Device, action: Action) -> ActionResult:
    return run_action(device.client, action)


def rows(result: ActionResult) -> list[tuple[str, str]]:
    return [(each.change, each.path.partition("/")[2]) for each in result.changes]


def test_a_restore_does_what_its_dry_run_lists_and_the_printed_command_undoes_it(pair: Pair) -> None:
    write(pair.here, {"Trip/plan": "old", "Trip/gone": "gone", "moved": "moved"})
    version, top = pair.ann.sync(), pair.here.name
    (pair.here / "moved").rename(pair.here / "Trip/moved")
    (pair.here / "Trip/plan").write_text("new")
    (pair.here / "Trip/gone").unlink()
    before, command = texts(pair.here), ("restore", pair.here / "Trip", "--at", str(version))
    listed = pair.ann.ctl(*command, "--dry-run")
    assert [line.split() for line in listed.stdout.splitlines()] == [
        ["added", f"{top}/Trip/gone"],
        ["removed", f"{top}/Trip/moved"],
        ["modified", f"{top}/Trip/plan"],
    ]
    assert texts(pair.here) == before
    (pair.here / "elsewhere").write_text("earlier")
    done = pair.ann.ctl(*command, "--token", re.findall(r"--token (\w+)", listed.stderr)[0]).stderr
    pair.settle()
    assert texts(pair.there) == {"Trip/plan": "old", "Trip/gone": "gone", "elsewhere": "earlier"}
    _, *undo = shlex.split(done.partition("To undo this: ")[2])
    mark = f"ann restored {top}/Trip as at version {version}  (oceanfs-ctl undo {undo[-1]})"
    assert mark in pair.bob.ctl("log", pair.there, "-n", "1").stdout
    (pair.there / "Trip/later").write_text("later")
    pair.settle()
    run(CTL, *undo)
    pair.settle()
    assert texts(pair.there) == before | {"elsewhere": "earlier", "Trip/later": "later"}
    assert act(pair.bob, Undo(undo[-1])).outcome == "unchanged"


@pytest.mark.parametrize("path", ["changed", "same", "added"])
def test_a_restore_refuses_if_anything_in_its_path_has_changed_since_the_preview(pair: Pair, path: str) -> None:
    write(pair.here, {"changed": "old", "same": "same"})
    restore = pair.here.name, str(pair.ann.sync())
    (pair.here / "changed").write_text("new")
    preview = act(pair.ann, Restore(*restore, dry_run=True))
    pair.settle()
    (pair.there / path).write_text("unseen")
    pair.settle()
    refused = act(pair.ann, Restore(*restore, token=preview.token))
    assert (refused.outcome, (pair.here / path).read_text()) == ("refused", "unseen")
    assert {each.path for each in {*refused.changes} - {*preview.changes}} == {f"{pair.here.name}/{path}"}
    assert act(pair.ann, Restore(*restore, token=refused.token)).changes == refused.changes
    assert texts(pair.here) == {"changed": "old", "same": "same"}


def test_an_undo_that_would_lose_later_work_names_it_and_changes_nothing(pair: Pair) -> None:
    write(pair.here, {"a": "old", "b": "old"})
    version = str(pair.ann.sync())
    write(pair.here, {"a": "new", "b": "new"})
    id = str(act(pair.ann, Restore(pair.here.name, version)).id)
    pair.settle()
    run("sed", "-i", "s/old/later/", pair.there / "b")
    refusal = pair.bob.refusal("undo", id)
    assert f"lose later work on '/{pair.here.name}/b'," in refusal
    assert texts(pair.there) == {"a": "old", "b": "later"}
    pair.bob.client.restore(pair.here.name, re.findall(r"--at (\d+)", refusal)[0])
    assert texts(pair.there) == {"a": "new", "b": "new"}
    for wrong in ("00000000", "zz", id + "00"):
        with pytest.raises(OceanError, match="not one of the last"):
            act(pair.bob, Undo(wrong))


def test_an_undo_keeps_what_was_since_appended_to_a_log(pair: Pair) -> None:
    def append(line: str) -> None:
        with (pair.here / "log").open("a") as log:
            log.write(line)

    write(pair.here, {"log": "1\n", "plan": "old"})
    version = str(pair.ann.sync())
    append("2\n")
    write(pair.here, {"plan": "new"})
    id = str(act(pair.ann, Restore(pair.here.name, version)).id)
    append("3\n")
    act(pair.ann, Undo(id))
    pair.settle()
    assert texts(pair.there) == {"log": "1\n2\n3\n", "plan": "new"}
    append("4\n")
    with pytest.raises(OceanError, match="later work"):  # which would otherwise add the 2 again
        act(pair.ann, Undo(id))


def test_what_was_done_offline_is_undone_before_it_commits_and_after_it_was_merged(pair: Pair) -> None:
    write(pair.here, {"a": "a", "b": "b"})
    pair.settle()
    with apart(pair.bob):
        for name in "ab":
            (pair.there / name).unlink()
        first, second = (str(act(pair.bob, Restore(f"{pair.here.name}/{name}", None)).id) for name in "ab")
        assert texts(pair.there) == {"a": "a", "b": "b"}
        assert second in pair.bob.ctl("log", "-n", "1").stdout
        act(pair.bob, Undo(first))
        (pair.here / "c").write_text("c")
        pair.ann.sync()
    pair.settle()
    assert texts(pair.here) == {"b": "b", "c": "c"}
    act(pair.ann, Undo(second))
    assert texts(pair.here) == {"c": "c"}


def test_an_action_cannot_be_undone_once_the_state_before_it_is_dropped(fleet: Fleet) -> None:
    ann = fleet.founder().mount()
    write(ann.root, {"secret/file": "old"})
    ann.sync()
    shutil.rmtree(ann.root / "secret")
    id = str(act(ann, Restore("secret", None)).id)
    version = ann.sync()
    ann.client.drop_history()
    wait_for(lambda: ann.client.retention().oldest >= version, "the history to go")
    with pytest.raises(OceanError, match="can no longer be undone"):
        act(ann, Undo(id))
    assert texts(ann.root) == {"secret/file": "old"}
    assert not any(action.can_undo for entry in ann.client.log() for action in entry.actions)


def test_a_deleted_path_comes_back_as_it_last_was(solo: Device, folder: Path) -> None:
    for text in ("first", "last"):
        write(folder, {"a/file": text})
        solo.sync()
    with pytest.raises(OceanError, match="is not deleted; give --at"):
        solo.client.restore(f"{folder.name}/a/file")
    shutil.rmtree(folder / "a")
    solo.ctl("restore", folder / "a/file")
    assert texts(folder) == {"a/file": "last"}


def test_a_database_goes_back_with_its_log(solo: Device, folder: Path) -> None:
    def committed() -> bytes:
        file = folder / f".snapshots/{solo.sync()}/app.db"
        return file.read_bytes() if file.exists() else b""

    script = "import os, sqlite3, sys; (c := sqlite3.connect('app.db')).executescript(sys.argv[1]); os._exit(0)"
    with closing(sqlite3.connect(folder / "app.db")) as database:
        database.executescript("pragma journal_mode = wal; create table t (x); insert into t values ('then')")
    wait_for(lambda: b"then" in committed(), "the database")
    restore = f"{folder.name}/app.db", str(solo.sync())
    run(sys.executable, "-c", script, "update t set x = 'now'", cwd=folder)
    wait_for(lambda: ("removed", "app.db-wal") in rows(act(solo, Restore(*restore, dry_run=True))), "its log")
    act(solo, Restore(*restore))
    with closing(sqlite3.connect(folder / "app.db")) as database:
        assert database.execute("select x from t").fetchall() == [("then",)]


def test_a_repository_is_undone_after_a_status_and_not_after_staging(solo: Device, folder: Path) -> None:
    def git(script: str) -> str:
        return run("sh", "-ec", script, cwd=folder).stdout

    commit = "git add f; git -c user.name=a -c user.email=a@example.org commit -qm"
    git(f"git init -q; echo 1 > f; {commit} one")
    version = str(solo.sync())
    git(f"echo 2 > f; {commit} two")
    solo.sync()
    id = str(act(solo, Restore(folder.name, version)).id)
    assert git("git status -s; git log --format=%s") == "one\n"
    solo.sync()
    id = str(act(solo, Undo(id)).id)
    assert git("git status -s; git fsck; git log --format=%s") == "two\none\n"
    git("git rm -q --cached f")
    solo.sync()
    with pytest.raises(OceanError, match=r"later work on .*\.git/index"):
        act(solo, Undo(id))


def test_an_interrupted_restore_says_whether_it_happened(solo: Device, folder: Path, monkeypatch: Any) -> None:
    version, reply = str(solo.sync()), Call.reply
    write(folder, {str(number): "" for number in range(50)})

    def interrupted(call: Call[Any]) -> None:
        monkeypatch.setattr(Call, "reply", reply)
        raise KeyboardInterrupt

    monkeypatch.setattr(Call, "reply", interrupted)
    with pytest.raises(ActionInterrupted) as caught:
        act(solo, Restore(folder.name, version))
    solo.sync()
    assert len(texts(folder)) == (0 if caught.value.done else 50)


def test_a_restore_says_what_becomes_of_ignored_paths(fleet: Fleet) -> None:
    ann = fleet.founder().mount()
    write(ann.root, {"p/kept": "", "p/covered.tmp": "shared"})
    version = str(ann.sync())
    (ann.root / "p/covered.tmp").unlink()
    ann.sync()
    ann.ctl("ignore", "add", "*.tmp")
    write(ann.root, {"p/a.tmp": "a", "p/covered.tmp": "local", "p/new/deep/b.tmp": "b", "outside.tmp": "c"})
    before = texts(ann.root)
    listed = ann.ctl("restore", "p", "--at", version, "--dry-run").stdout
    assert [line.split(None, 1)[1] for line in listed.splitlines() if line.startswith("ignored")] == [
        "p/covered.tmp stays as it is, and hides the shared one of that name",
        "p/new/deep/b.tmp moves to p/new.ignored/deep/b.tmp",
        "p/a.tmp stays as it is",
    ]
    id = str(act(ann, Restore("p", version)).id)
    assert texts(ann.root / "p") == {"kept": "", "a.tmp": "a", "covered.tmp": "local", "new.ignored/deep/b.tmp": "b"}
    assert [(each.path, each.new_path) for each in act(ann, Undo(id)).ignored] == [("p/new.ignored", "p/new")]
    wait_for(lambda: texts_so_far(ann.root) == before, "the ignored file to move back")


ANN, BOB = "printf ann > d/f", "printf bob > d/f"
KINDS = {
    "two edits": (
        (ANN, BOB, ""),
        [("changed", "ann"), ("changed", "bob")],
        {"original": {"d/f": "ann"}, "copy": {"d/f": "bob"}, "both": {"d/f": "ann", "d/f.conflict-bob": "bob"}},
    ),
    "a deletion, then an edit": (
        ("rm -r d", BOB, ""),
        [("changed", "bob"), ("deleted", "ann")],
        {"original": {"d/f": "bob"}, "deletion": {}},
    ),
    "an edit, then a deletion": (
        (ANN, "rm d/f", ""),
        [("changed", "ann"), ("deleted", "bob")],
        {"original": {"d/f": "ann"}, "deletion": {}},
    ),
    "two renames": (
        ("mv d/f d/a", "mv d/f b", ""),
        [("renamed", "ann"), ("renamed", "bob")],
        {"original": {"d/a": "old"}, "copy": {"b": "old"}},
    ),
    "the original was renamed": (
        (ANN, BOB, "mv d/f g"),
        [("changed", "ann"), ("changed", "bob")],
        {"original": {"g": "ann"}, "copy": {"g": "ann", "d/f": "bob"}, "both": {"g": "ann", "d/f.conflict-bob": "bob"}},
    ),
    "the original was deleted": (
        (ANN, BOB, "rm d/f"),
        [("deleted", "ann"), ("changed", "bob")],
        {"copy": {"d/f": "bob"}, "deletion": {}},
    ),
    "a full directory and a file": (
        ("mv d x; mkdir n; mv x n", "printf bob > n", ""),
        [("changed", "ann"), ("changed", "bob")],
        {"original": {"n/x/f": "old"}, "copy": {"n": "bob"}, "both": {"n/x/f": "old", "n.conflict-bob": "bob"}},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_conflict_has_two_sides_and_each_choice_works_and_is_undone(pair: Pair, kind: str) -> None:
    (anns, bobs, afterwards), sides, outcomes = KINDS[kind]
    clash(pair, anns, bobs)
    run("sh", "-c", afterwards, cwd=pair.here)
    pair.settle()
    top, before = pair.here.name, texts(pair.there)
    (found,) = pair.bob.client.call(DescribeConflicts(top))
    assert ([(side.act, side.device) for side in found.sides], found.choices) == (sides, tuple(outcomes))
    assert all(side.time for side in found.sides)
    for keep in found.choices:
        token = act(pair.bob, ResolveConflicts((top,), keep, dry_run=True)).token
        id = str(act(pair.bob, ResolveConflicts((top,), keep, token=token)).id)
        assert (untagged(pair.there), pair.conflicts(pair.bob)) == (outcomes[keep], [])
        act(pair.bob, Undo(id))
        (again,) = pair.bob.client.call(DescribeConflicts(top))
        assert (texts(pair.there), again.conflict) == (before, found.conflict)
        assert [(side.act, side.device) for side in again.sides] == sides
    pair.settle()
    assert (texts(pair.here), pair.conflicts(pair.ann)) == (before, [found.conflict])
    shutil.rmtree(pair.here)


def test_a_resolution_refuses_if_either_side_has_changed_since_the_preview(pair: Pair) -> None:
    clash(pair, ANN, BOB)
    path = pair.there / "d/f"
    assert re.search(r"original +ann wrote .*\n +copy +bob wrote", pair.bob.ctl("conflicts", path).stdout)
    tokens = {
        keep: pair.bob.json("resolve", path, "--keep", keep, "--dry-run")["token"] for keep in ("original", "copy")
    }
    (pair.here / "d/f").write_text("unseen")
    pair.settle()
    for keep, token in tokens.items():
        refused = pair.bob.ctl("resolve", path, "--keep", keep, "--token", token, code=1)
        assert "has changed since that preview" in refused.stderr and "d/f" in refused.stdout
    assert untagged(pair.there) == {"d/f": "unseen", "d/f.conflict-bob": "bob"}
    shutil.rmtree(pair.here)


def test_a_full_directory_is_removed_only_after_a_preview(pair: Pair) -> None:
    clash(pair, "mv d n", "printf bob > n")
    with pytest.raises(OceanError, match="directory with files in it; --dry-run"):
        pair.bob.client.resolve(pair.here.name, keep_copy=True)
    assert ("removed", "n/f") in rows(act(pair.bob, ResolveConflicts((pair.here.name,), "copy", dry_run=True)))
    shutil.rmtree(pair.here)


def test_a_merge_is_turned_back_into_both_sides_and_an_edit_since_stays(pair: Pair) -> None:
    merge(pair.ann, pair.bob, path := f"{pair.here.name}/plan")
    id = pair.bob.json("unmerge", pair.there / "plan")["id"]
    (pair.here / "other").touch()
    pair.settle()
    assert untagged(pair.here) == {"plan": ANNS, "plan.conflict-bob": BOBS, "other": ""}
    assert [side.device for side in pair.ann.client.call(DescribeConflicts(path))[0].sides] == ["ann", "bob"]
    with pytest.raises(OceanError, match="beside it already"):
        act(pair.ann, Unmerge(path))
    act(pair.ann, Undo(id))
    assert texts(pair.here) == {"plan": BOTH, "other": ""}
    (pair.here / "plan").write_text("later")
    act(pair.ann, Unmerge(path))
    assert untagged(pair.here) == {"plan": "later", "plan.conflict-ann": ANNS, "plan.conflict-bob": BOBS, "other": ""}
    shutil.rmtree(pair.here)
