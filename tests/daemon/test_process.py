"""The daemon's start and end."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.launch import daemon_command
from testkit.devices import Device, Fleet, run, sentence_of, settle, wait_for
from tests.trees import describe, grow_awkward_tree, grow_tree, names, texts


def identities(top: Path) -> dict[Path, tuple[int, ...]]:
    found = {path: path.lstat() for path in (top, *top.rglob("*"))}
    return {path: (s.st_ino, s.st_size, s.st_nlink, s.st_mtime_ns, s.st_ctime_ns) for path, s in found.items()}


def test_no_time_size_or_inode_number_moves_with_replication_or_a_restart(fleet: Fleet, tmp_path: Path) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    source = grow_awkward_tree(grow_tree(tmp_path / "tree", 50))
    run("cp", "-a", source, ann.root)
    before = identities(ann.root)
    settle(ann, bob)
    ann.restart()
    assert identities(ann.root) == before
    assert describe(ann.root / "tree") == describe(source)


def test_sigterm_saves_and_unmounts(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.root / "file").write_text("not fsynced")
    os.kill(ann.status().pid, signal.SIGTERM)
    wait_for(lambda: ann.pid() is None, "the daemon to end")
    assert ann.mountpoints() == []
    assert texts(ann.mount().root) == {"file": "not fsynced"}


def test_a_crash_keeps_what_was_fsynced_and_not_a_deleted_file_that_was_open(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    with (ann.root / "kept").open("wb", 0) as kept, (ann.root / "deleted").open("wb", 0) as deleted:
        (ann.root / "deleted").unlink()
        for file in (kept, deleted):
            file.write(b"x" * 300_000)
            os.fsync(file.fileno())
        ann.kill()
        for file in (kept, deleted):
            with suppress(OSError):  # the mount is dead
                file.close()
    assert names(ann.mount().root) == ["kept"]
    assert (ann.root / "kept").read_bytes() == b"x" * 300_000


def test_a_second_daemon_on_one_state_directory_is_refused(solo: Device, tmp_path: Path) -> None:
    pid = solo.pid()
    assert "already using" in sentence_of(run(*daemon_command(StateDirectory(solo.state)), code=None))
    assert "already using" in solo.refusal("mount", "--foreground", tmp_path / "second")
    assert (solo.status().pid, solo.mountpoints(), names(tmp_path)) == (pid, [solo.root], [])


def test_commands_that_start_the_daemon_at_once_get_one_between_them(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    with ThreadPoolExecutor() as pool:
        remarks = list(pool.map(lambda _: ann.ctl("start").stderr, range(3)))
    assert remarks.count("Started.\n") == 1


def test_a_damaged_key_is_named(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    (ann.state / "device.key").write_bytes(b"")
    assert "device.key is missing or damaged" in ann.refusal("start")


def test_the_daemon_does_not_hold_the_pipes_of_the_command_that_started_it(fleet: Fleet) -> None:
    ann = fleet.device("ann").init()
    assert run("sh", "-c", '"$@" 2>&1 3>&1 | cat', "sh", *ann.command("start")).stdout == "Started.\n"
