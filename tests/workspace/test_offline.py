"""Work with no network or no quorum, and what becomes of it."""

import re
from datetime import UTC, datetime

import pytest

from oceanfs import OceanError
from testkit.devices import Fleet, Pair, run, settle, wait_for
from testkit.git import git
from tests.trees import names, texts


def test_sync_with_no_time_to_wait_succeeds_when_all_is_committed(pair: Pair) -> None:
    settle(pair.ann, pair.bob)
    wait_for(lambda: pair.bob.ctl("sync", "--timeout", "0", code=None).returncode == 0, "sync to succeed")


def test_offline_holds_across_a_restart_and_the_work_commits_when_online(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    bob.ctl("offline")
    (bob.root / "file").write_text("first")
    bob.client.create_snapshot("on-the-train")
    moment = datetime.now(UTC).isoformat()
    (bob.root / "file").write_text("second")
    bob.restart()
    assert "oceanfs-ctl online" in bob.refusal("sync", "--timeout", "0.3")
    assert "offline" in bob.ctl("status").stdout
    report = bob.status()
    assert (report.offline, report.quorum, report.listening) == (True, False, None)
    assert (report.bytes_sent, report.bytes_received, ann.connected()) == (0, 0, set())
    assert report.pending > 0
    assert texts(bob.root / f".snapshots/@{moment}") == {"file": "first"}

    bob.ctl("online")
    settle(ann, bob)
    assert (texts(ann.root), texts(ann.root / ".snapshots/on-the-train")) == ({"file": "second"}, {"file": "first"})


def test_devices_with_no_quorum_share_their_work_and_commit_it_later(fleet: Fleet) -> None:
    ann = fleet.founder()
    bob, cat = (fleet.invited(ann, name, voter=False).mount() for name in ("bob", "cat"))
    wait_for(lambda: "cat" in bob.connected(), "bob and cat to connect")
    settle(ann, bob, cat)
    version = bob.status().version
    ann.stop()
    (bob.root / "note").write_text("question")
    wait_for(lambda: texts(cat.root) == {"note": "question"}, "bob's tentative update")
    (cat.root / "note").write_text("answer")
    wait_for(lambda: texts(bob.root) == {"note": "answer"}, "cat's tentative update")
    assert (bob.status().version, bob.status().quorum) == (version, False)
    with pytest.raises(OceanError, match="still waiting"):
        bob.client.sync(timeout_s=0.1)
    settle(ann.mount(), bob, cat)
    assert texts(ann.root) == {"note": "answer"}


def test_offline_changes_to_different_things_merge(pair: Pair) -> None:
    (pair.here / "directory").mkdir()
    (pair.here / "directory/file").write_text("old")
    pair.settle()
    pair.bob.go_offline()
    (pair.here / "directory").rename(pair.here / "renamed")
    (pair.there / "directory/file").write_text("new")
    for side, name in ((pair.here, "ann"), (pair.there, "bob")):
        (side / "both").mkdir()
        (side / "both" / name).write_text(name)
    pair.bob.go_online()
    pair.settle()
    assert texts(pair.here) == texts(pair.there) == {"renamed/file": "new", "both/ann": "ann", "both/bob": "bob"}


def test_offline_changes_to_one_file_are_both_kept(pair: Pair) -> None:
    long_name = "n" * 251 + ".txt"
    (pair.here / "report.txt").write_text("old")
    pair.settle()
    pair.bob.go_offline()
    for side, name in ((pair.here, "ann"), (pair.there, "bob")):
        (side / "report.txt").write_text(name)
        (side / long_name).write_text(name)
    pair.bob.go_online()
    pair.settle()
    found = texts(pair.here)
    assert found == texts(pair.there)
    assert sorted(found.values()) == ["ann", "ann", "bob", "bob"]
    for name in found.keys() - {"report.txt", long_name}:
        assert re.fullmatch(rf"(report|n+)\.conflict-{found[name]}-\w+\.txt", name)


def test_an_offline_edit_outlives_the_deletion_of_its_directory(pair: Pair) -> None:
    (pair.here / "directory").mkdir()
    for name in ("edited", "untouched"):
        (pair.here / "directory" / name).write_text("old")
    pair.settle()
    pair.bob.go_offline()
    run("rm", "-r", pair.here / "directory")
    (pair.there / "directory/edited").write_text("new")
    pair.bob.go_online()
    pair.settle()
    assert texts(pair.here) == texts(pair.there) == {"directory/edited": "new"}


def test_two_offline_commits_on_one_git_branch_come_back_as_two_branches(pair: Pair) -> None:
    git(pair.here, "init", "--initial-branch=main")
    git(pair.here, "commit", "--allow-empty", "-m", "base")
    pair.settle()
    pair.bob.go_offline()
    git(pair.here, "commit", "--allow-empty", "-m", "ann")
    git(pair.there, "commit", "--allow-empty", "-m", "bob")
    pair.bob.go_online()
    pair.settle()
    assert sorted(git(pair.here, "branch", "--format=%(subject)").split()) == ["ann", "bob"]
    assert names(pair.here / ".git/refs/heads") == names(pair.there / ".git/refs/heads")
