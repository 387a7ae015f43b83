"""`mount --adopt`."""

import errno
import mmap
import os
import random
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import pytest

from oceanfs.api.call import NotRunning
from testkit.devices import Device, Fleet, apart, run, settle, wait_for
from testkit.git import git, git_script
from tests.ctl.terminal import on_terminal
from tests.mountpoint.interrupted_daemon import COPYING, REMOVING, interrupted, wait_at_gate
from tests.trees import describe, grow_awkward_tree, names, texts, write

KILLS = [[step] for step in range(1, 131)] if os.environ.get("OCEANFS_EVERY_STEP") else [[4, 9, 12, 15, 18]]
"""For each device, the steps at which its daemons are killed, one after another."""


def beneath(device: Device) -> Path:
    """A path to the bare directory that goes on working once it is covered."""
    return Path(f"/proc/{os.getpid()}/fd/{os.open(device.root, os.O_PATH)}")


def warns(device: Device) -> bool:
    return any("beneath the mount" in each for each in device.status().warnings)


def grow_project(top: Path) -> None:
    """A repository, a database with its log, hard links far apart, and ignored files."""
    write(top, {"a/first": "linked", "project/file": "text", "build/out/x": "x", "build/y": "y", "z/.env": "secret"})
    write(top, {"app.db": "main", "app.db-wal": "log"})
    (top / "z/last").hardlink_to(top / "a/first")
    git_script(top / "project", "git init -q --template=; git add file; git commit -qm one")


def test_everything_is_moved_in_as_it_was_and_the_directory_is_left_empty(fleet: Fleet) -> None:
    ann = fleet.device("ann")
    before = describe(grow_awkward_tree(ann.root))
    ann.root.chmod(0o750)
    bare = beneath(ann)
    assert "add --adopt" in ann.refusal("mount", ann.root)
    remarks = ann.ctl("mount", ".", "--adopt", cwd=ann.root).stderr
    assert f"Moved {len(before) + 1} entries" in remarks and "run `cd " in remarks
    assert (describe(ann.root), ann.root.stat().st_mode & 0o777) == (before, 0o750)
    assert (ann.root / "sparse").stat().st_blocks < 100
    assert (names(bare), list((ann.state / "held").glob("*"))) == ([], [])
    ann.kill()
    assert ann.ctl("mount", ann.root, "--adopt").stderr == f"Mounted on {ann.root}.\n"
    assert describe(ann.root) == before


@pytest.mark.parametrize("how", ["in turn", "at once", "apart"])
def test_two_copies_become_one_and_what_differs_is_kept_twice(fleet: Fleet, how: str) -> None:
    ann = fleet.founder()
    bob = fleet.invited(ann, "bob")
    grow_project(ann.root)
    if how != "in turn":  # A merge takes a database with a log to be in use, and so never makes two of them one.
        (ann.root / "app.db-wal").unlink()
    run("cp", "-a", ann.root, bob.root)
    bare = [beneath(device) for device in (ann, bob)]
    for device in (ann, bob):
        device.configure("ignore", "build/", ".env")
        write(device.root, {"notes.bin": f"\0{device.name}", f"only-{device.name}": "one", "z/.env": device.name})
    if how == "in turn":
        for device in (ann, bob):
            device.client.mount(device.root, adopt=True)
            settle(ann, bob)
    else:
        with apart(*[bob] * (how == "apart")), ThreadPoolExecutor() as pool:
            list(pool.map(lambda device: device.client.mount(device.root, adopt=True), (ann, bob)))
    settle(ann, bob)
    assert list(map(names, bare)) == [[], []]
    conflict, *others = ann.client.conflicts()
    assert others == []
    for device in (ann, bob):
        assert {(device.root / each).read_text() for each in ("notes.bin", conflict.copy)} == {"\0ann", "\0bob"}
        expected = {"a", "z", "project", "build", "app.db", "notes.bin", "only-ann", "only-bob"}
        assert set(names(device.root)) - {conflict.copy, "app.db-wal"} == expected
        assert texts(device.root / "z") == {".env": device.name, "last": "linked"}
        assert texts(device.root / "build") == {"out/x": "x", "y": "y"}
        assert (device.root / "z/last").samefile(device.root / "a/first")
        assert names(device.root / "project") == [".git", "file"]
        assert git(device.root / "project", "status", "--porcelain") + git(device.root / "project", "fsck") == ""


@pytest.mark.parametrize("steps", KILLS, ids=str)
def test_a_daemon_that_is_killed_at_any_step_goes_on_with_nothing_lost_or_doubled(
    fleet: Fleet, steps: list[int]
) -> None:
    ann = fleet.device("ann").init()
    (ann.state / "ignore").write_text("build/\n.env\n")
    grow_project(ann.root)
    expected = describe(ann.root)
    for step in steps:
        with interrupted(ann, step), suppress(NotRunning):
            ann.client.mount(ann.root, adopt=True)
            assert len(steps) == 1, "it finished before it was killed"
            pytest.skip("There are not that many steps.")
    ann.start().client.mount(ann.root, adopt=True)
    assert describe(ann.root) == expected
    assert (ann.client.conflicts(), ann.client.fsck().clean) == ((), True)
    ann.stop()
    assert (names(ann.root), ann.root.stat().st_mode & 0o222) == ([], 0)


@pytest.mark.skipif(not os.environ.get("OCEANFS_EVERY_STEP"), reason="OCEANFS_EVERY_STEP is not set.")
@pytest.mark.parametrize("step", range(1, 21))
def test_a_daemon_that_is_killed_while_it_merges_a_repository_keeps_each_tip_once(fleet: Fleet, step: int) -> None:
    ann = fleet.founder()
    grow_project(first := ann.home / "first")
    run("cp", "-a", first, ann.root)
    for top in (first, ann.root):
        git_script(top / "project", f"echo > {top.name}; git add .; git commit -qm {top.name}")
    ann.client.import_tree(first, "")
    ann.stop()
    with interrupted(ann, step), pytest.raises(NotRunning):
        ann.client.mount(ann.root, adopt=True)
    ann.start().client.mount(ann.root, adopt=True)
    assert git(ann.root / "project", "branch", "--format=%(subject)").split() == ["first", ann.root.name]
    assert git(ann.root / "project", "status", "--porcelain") + git(ann.root / "project", "fsck") == ""
    assert [each.path for each in ann.client.conflicts()] == ["project"]
    ann.stop()
    assert names(ann.root) == []


def test_what_is_deleted_from_the_volume_during_an_interruption_is_taken_in_again(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    write(ann.root, {"deleted": "one", "edited": "two"})
    with interrupted(ann, REMOVING), ThreadPoolExecutor() as pool:
        pool.submit(ann.client.mount, ann.root, adopt=True)
        wait_at_gate(ann)
        (ann.root / "deleted").unlink()
        with (ann.root / "edited").open("w") as file:
            file.write("newer")
            file.flush()
            os.fsync(file.fileno())
        ann.kill()
    assert texts(ann.mount().root) == {"deleted": "one", "edited": "newer"}


def test_what_root_writes_during_an_interruption_does_not_take_a_name(fleet: Fleet, superuser: None) -> None:
    (ann,) = fleet.mounted("ann")
    write(ann.root, {"log": "all of it"})
    ann.stop()
    ann.root = ann.home / "documents"
    write(ann.root, {"original": ""})
    bare = beneath(ann)
    with interrupted(ann, REMOVING), ThreadPoolExecutor() as pool:
        pool.submit(ann.client.mount, ann.root, adopt=True)
        wait_at_gate(ann)
        ann.kill()
    write(bare, {"log": "a line"})
    (conflict,) = ann.mount().client.conflicts()
    assert texts(ann.root) == {"log": "all of it", conflict.copy: "a line", "original": ""}


def test_an_original_that_changes_after_it_was_read_is_read_again_though_no_time_shows_it(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    write(ann.root, {"a": "first", "disguised": "before", "longer": "before"})
    bare = beneath(ann)
    with interrupted(ann, REMOVING), ThreadPoolExecutor() as pool:
        mounting = pool.submit(ann.client.mount, ann.root, adopt=True)
        wait_at_gate(ann)
        was = (bare / "disguised").stat()
        write(bare, {"disguised": "after!", "longer": "before and after"})
        os.utime(bare / "disguised", ns=(was.st_atime_ns, was.st_mtime_ns))
        opening = pool.submit(lambda: run("sh", "-c", 'echo " and second" >> "$0"', bare / "a"))
        wait_for(lambda: "BREAKING" in Path("/proc/locks").read_text(), "the opening to wait for the lease")
        (ann.home / "gate").unlink()
        opening.result()
        mounting.result()
        wait_for(lambda: ann.sync() and not names(bare) and not names(ann.state / "held"), "the originals to go")
        assert texts(ann.root) == {"a": "first and second\n", "disguised": "after!", "longer": "before and after"}


def test_files_that_programs_have_open_are_followed_until_they_are_closed(fleet: Fleet) -> None:
    ann = fleet.founder()
    write(ann.root, {"mapped": "0000"})
    bare = beneath(ann)

    def total() -> int:
        return int(run("sqlite3", ann.root / "app.db", "select sum(x) from t").stdout)

    with (
        (ann.root / "mapped").open("r+b") as file,
        mmap.mmap(file.fileno(), 4) as mapping,
        closing(sqlite3.connect(ann.root / "app.db", isolation_level=None)) as database,
    ):
        mapping[0:1] = b"1"
        database.executescript("pragma journal_mode=wal; create table t(x); insert into t values (1)")
        staying = ann.client.mount(ann.root, adopt=True).staying
        assert {Path(each.path).name for each in staying} >= {"mapped", "app.db", "app.db-wal"}
        mapping[1:2] = b"2"
        ann.sync()
        assert (ann.root / "mapped").read_text() == "1200"
        assert total() == 1  # This reader checkpoints the volume's copy as it closes.
        database.executescript("insert into t values (2); pragma wal_checkpoint; insert into t values (3)")
        mapping[2:3] = b"3"
        wait_for(lambda: (ann.root / "mapped").read_text() == "1230", "a write through the mapping to arrive")
    wait_for(lambda: ann.sync() and not names(bare), "the originals to go")
    assert (total(), ann.client.conflicts()) == (6, ())


def test_an_open_database_that_only_checkpoints_does_not_clash_with_a_write_through_the_mount(fleet: Fleet) -> None:
    ann = fleet.founder()
    ann.root.mkdir()
    bare = beneath(ann)
    with closing(sqlite3.connect(ann.root / "app.db", isolation_level=None)) as database:
        database.executescript("pragma journal_mode=wal; create table t(x); insert into t values (1)")
        ann.client.mount(ann.root, adopt=True)
        run("sqlite3", ann.root / "app.db", "insert into t values (2)")
        database.execute("pragma wal_checkpoint(truncate)")
        ann.sync()
        assert (run("sqlite3", ann.root / "app.db", "select sum(x) from t").stdout, ann.client.conflicts()) == (
            "3\n",
            (),
        )
    wait_for(lambda: ann.sync() and not names(bare), "the originals to go")
    assert ann.client.conflicts() == ()


def test_a_working_tree_that_is_the_mountpoint_merges_with_the_first_machines(fleet: Fleet) -> None:
    ann = fleet.founder()
    bob = fleet.invited(ann, "bob")
    write(ann.root, {"file": "old"})
    git_script(ann.root, "git init -q -b main --template=; git add .; git commit -qm base")
    git_script(ann.root, f"git clone -q --template= . {bob.root}; echo new > file; git commit -qam ann")
    git_script(bob.root, "git switch -qc topic; mkdir d; echo > d/x; git add .; git commit -qm bob; git switch -q main")
    bare = beneath(bob)
    for device in (ann, bob):
        device.client.mount(device.root, adopt=True)
        settle(ann, bob)
    assert (names(bare), names(ann.root), ann.client.conflicts()) == ([], [".git", "file"], ())
    assert git(ann.root, "branch", "--format=%(HEAD)%(refname:short) %(subject)") == "*main ann\n topic bob\n"
    assert git(ann.root, "status", "--porcelain") == ""


def test_it_is_offered_at_a_terminal_shows_progress_and_outlasts_ctrl_c(fleet: Fleet) -> None:
    ann = fleet.device("ann")
    write(ann.root, {"file": "text"})
    with on_terminal(ann, "mount", ann.root, typed=b"n\n") as terminal:
        terminal.wait_to_show("Move its files into the volume(.|\n)*Nothing was changed")
    assert names(ann.home) == ["mount"]
    with interrupted(ann.init(), COPYING):
        with on_terminal(ann, "mount", ann.root, typed=b"y\n") as terminal:
            terminal.wait_to_show("Copying into the volume .*0 bytes of 4 bytes")
            assert "goes on moving the files in" in terminal.interrupt()
        assert warns(ann)
        (ann.home / "gate").unlink()
        assert "Moved 2 entries" in ann.ctl("mount", ann.root).stderr
        assert (texts(ann.root), warns(ann)) == ({"file": "text"}, False)


def test_space_is_checked_first_and_a_disk_that_fills_meanwhile_loses_nothing(fleet: Fleet, small_disk: Path) -> None:
    ann = fleet.device("ann")
    ann.state = small_disk / "state"
    ann.root.mkdir()
    for name, size_bytes in (("fits", 5 << 20), ("too-large", 30 << 20)):
        (ann.root / name).write_bytes(random.randbytes(size_bytes))
    before, mode = describe(ann.root), ann.root.stat().st_mode
    assert "needs 35.0 MiB" in ann.refusal("mount", ann.root, "--adopt") and not ann.state.exists()
    with interrupted(ann.init(), COPYING), ThreadPoolExecutor() as pool:
        assert "needs 35.0 MiB" in ann.refusal("mount", ann.root, "--adopt")
        assert (ann.mountpoints(), describe(ann.root), ann.root.stat().st_mode) == ([], before, mode)
        (ann.root / "too-large").unlink()
        del before["too-large"]
        bare, mounting = beneath(ann), pool.submit(ann.ctl, "mount", ann.root, "--adopt", code=1)
        wait_at_gate(ann)
        with pytest.raises(OSError) as full:
            (small_disk / "filler").write_bytes(bytes(24 << 20))
        assert full.value.errno == errno.ENOSPC
        (ann.home / "gate").unlink()
        assert "still beneath the mount" in mounting.result().stderr
        assert describe(bare) == before and warns(ann)
        (small_disk / "filler").unlink()
        ann.ctl("mount", ann.root, "--adopt")
        assert (describe(ann.root), names(bare)) == (before, [])


def test_what_cannot_be_taken_in_is_named_and_left(fleet: Fleet, small_disk: Path) -> None:
    ann = fleet.founder().mount()
    (ann.root / "clash").mkdir()
    ann.client.unmount()
    ann.root = ann.home / "documents"
    write(ann.root, {"clash": "a file", "inner/.snapshots/x": "reserved", "inner/fine": "fine", "disk/x": ""})
    run("mount", "--bind", small_disk, ann.root / "disk")
    try:
        assert "disk', which would be hidden" in ann.refusal("mount", ann.root, "--adopt")
    finally:
        run("umount", ann.root / "disk")
    remarks = ann.ctl("mount", ann.root, "--adopt", code=1).stderr
    assert f"{ann.root}/clash (the volume has a directory" in remarks and "inner/.snapshots (that name" in remarks
    assert texts(ann.root) == {"inner/fine": "fine", "disk/x": ""} and warns(ann)
    ann.ctl("unmount", "--release")
    assert texts(ann.root) == {"clash": "a file", "inner/.snapshots/x": "reserved"}
