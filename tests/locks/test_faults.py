"""Locks when a device dies, freezes or is cut off, and between devices that are not neighbours.

OCEANFS_SLOW_LOCKS=1 adds the tests that must wait out a silent device.
"""

import ctypes
import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

from testkit.devices import Fleet, run, settle, wait_for, wait_until_connected
from tests.locks.programs import UNLOCK, lock, opened
from tests.tree.planting import enlist, paused, plant, wait_for_neighbours

CLONE_NEWNET = 0x40000000
slow = pytest.mark.skipif("OCEANFS_SLOW_LOCKS" not in os.environ, reason="OCEANFS_SLOW_LOCKS is not set.")


def test_locks_cross_a_storage_device_and_end_with_their_daemon(fleet: Fleet, program) -> None:
    ann = fleet.founder().mount()
    server, bob = enlist(fleet, "server", "storage"), enlist(fleet, "bob", "writer").mount()
    plant(fleet, {server: ann, bob: server})
    wait_for_neighbours(bob, server)
    for turn, device in enumerate((ann, bob) * 2):
        assert run("flock", "lock", "sh", "-c", "echo >> log; wc -l < log", cwd=device.root).stdout == f"{turn + 1}\n"
    for end in (bob.stop, bob.kill):
        wait_until_connected(ann, bob.mount())
        assert program(bob.root)("lock('flock', os.open('lock', os.O_RDONLY), waits=True)")
        run("flock", "-n", ann.root / "lock", "true", code=1)
        end()
        run("flock", "-n", ann.root / "lock", "true")


def test_sqlites_commits_outlive_a_crash_of_the_daemon(fleet: Fleet) -> None:
    """Any later commit would log the earlier ones, so each kind has a crash of its own."""
    ann = fleet.founder().mount()
    ann.configure("ignore", "ignored.db*")
    for name, mode, syncs in (("ignored", "delete", "full"), ("delete", "delete", "full"), ("wal", "wal", "off")):
        connection = sqlite3.connect(path := ann.root / f"{name}.db", isolation_level=None)
        connection.executescript(
            f"pragma journal_mode={mode}; pragma synchronous={syncs}; pragma wal_autocheckpoint=20"
        )
        connection.execute("create table rows (number)")
        for number in range(30):
            connection.execute("insert into rows values (?)", (number,))
        ann.kill()
        connection.close()
        ann.mount()
        assert run("sqlite3", path, "select count(*) from rows; pragma integrity_check").stdout == "30\nok\n"


def test_a_link_that_is_cut_unnoticed_is_left_out_and_then_its_promises_are_void(fleet: Fleet, namespaces: None):
    def in_a_network_of_its_own() -> None:
        assert ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0  # This moves only this thread, and what it starts.
        run("ip", "link", "set", "lo", "up")
        ann, bob = fleet.mounted("ann", "bob")
        (ann.root / "file").touch()
        settle(ann, bob)
        with opened(ann.root / "file") as here, opened(bob.root / "file") as there:
            assert lock("flock", there) and lock("flock", there, UNLOCK)
            run("ip", "link", "set", "lo", "down")
            assert lock("flock", here) and ann.connected() == {"bob"}
            run("ip", "link", "set", "lo", "up")
            wait_for(lambda: not (lock("flock", there) and lock("flock", there, UNLOCK)), "bob to be refused")

    with ThreadPoolExecutor(1) as pool:
        pool.submit(in_a_network_of_its_own).result()


@slow
def test_a_holder_that_freezes_loses_its_lock(fleet: Fleet, program) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    assert program(bob.root)("lock('flock', os.open('lock', os.O_CREAT))")
    with paused(bob):
        run("flock", ann.root / "lock", "true")


@slow
def test_a_holder_that_is_still_sending_its_writes_is_waited_for(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    bob.configure("upload_limit", "100K")
    with opened(bob.root / "lock") as held:
        assert lock("flock", held)
        (bob.root / "large").write_bytes(data := os.urandom(1_500_000))
    with opened(ann.root / "lock") as taken:
        assert lock("flock", taken) and (ann.root / "large").read_bytes() == data
