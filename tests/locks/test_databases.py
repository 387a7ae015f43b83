"""Real databases, used from two connected devices."""

import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from testkit.devices import Pair, apart, run
from testkit.watching import inotifywait, watching
from tests.databases import LevelDb
from tests.locks.programs import READ, UNLOCK, WRITE, lock, opened

MODES = ["delete", "truncate", "wal"]


def connect(side: Path, timeout_s: float = 0) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(side / "app.db", isolation_level=None, timeout=timeout_s))


def create(pair: Pair, mode: str) -> None:
    with connect(pair.here) as connection:
        connection.executescript(f"pragma journal_mode={mode}; create table rows (number)")
    pair.settle()


def add_row(connection: sqlite3.Connection) -> None:
    connection.execute("insert into rows select count(*) from rows")


def check_rows(pair: Pair, count: int) -> None:
    pair.settle()
    assert pair.conflicts(pair.ann) == []
    for side in (pair.here, pair.there):
        with connect(side) as connection:
            assert connection.execute("select number from rows").fetchall() == [(each,) for each in range(count)]
            assert connection.execute("pragma integrity_check").fetchall() == [("ok",)]


@pytest.mark.parametrize("mode", MODES)
def test_the_sqlite_shell_used_in_turn_sees_every_row(pair: Pair, mode: str) -> None:
    create(pair, mode)
    for turn, side in enumerate((pair.here, pair.there) * 3):
        script = "select count(*) from rows; insert into rows select count(*) from rows"
        assert run("sqlite3", side / "app.db", script).stdout == f"{turn}\n"
    check_rows(pair, 6)


@pytest.mark.parametrize("mode", MODES)
def test_connections_that_stay_open_write_in_turn_to_one_database(pair: Pair, mode: str) -> None:
    create(pair, mode)
    with connect(pair.here) as here, connect(pair.there) as there:
        for connection in (here, there):
            connection.execute(f"pragma journal_mode={mode}")
        for turn, connection in enumerate((here, there) * 4):
            assert connection.execute("select count(*) from rows").fetchall() == [(turn,)]
            add_row(connection)
    check_rows(pair, 8)


@pytest.mark.parametrize("mode", MODES)
def test_a_transaction_locks_out_a_writer_elsewhere_and_no_reader(pair: Pair, mode: str) -> None:
    create(pair, mode)
    with connect(pair.here) as here, connect(pair.there) as there:
        add_row(here)
        here.execute("begin exclusive")
        add_row(here)
        assert there.execute("select count(*) from rows").fetchall() == [(1,)]
        with pytest.raises(sqlite3.OperationalError, match="database is locked"):
            add_row(there)
        there.execute("begin")
        there.execute("select * from rows").fetchall()
        here.execute("commit")
        with pytest.raises(sqlite3.OperationalError, match="database is locked"):
            add_row(there)
        there.execute("rollback")
    check_rows(pair, 2)


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_writers_that_race_with_a_busy_timeout_lose_no_row(pair: Pair, mode: str) -> None:
    def write(side: Path) -> None:
        with connect(side, timeout_s=60) as connection:
            for _ in range(8):
                add_row(connection)

    create(pair, mode)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, (pair.here, pair.there)))
    check_rows(pair, 16)


def test_a_database_that_both_devices_make_at_once_is_one(pair: Pair) -> None:
    with connect(pair.here) as here, connect(pair.there) as there:
        for connection in (here, there):
            connection.execute("create table if not exists rows (number)")
            add_row(connection)
    check_rows(pair, 2)


@pytest.mark.parametrize("library", ["leveldb", "rocksdb"])
def test_leveldb_opens_on_one_device_at_a_time_with_all_that_the_last_wrote(pair: Pair, library: str) -> None:
    with closing(LevelDb(library, pair.here / "data")) as database:
        pair.settle()
        with pytest.raises(AssertionError, match="LOCK"):
            LevelDb(library, pair.there / "data")
        database.add(["first"])
    with closing(LevelDb(library, pair.there / "data")) as database:
        assert database.keys() == {"first"}
        database.add(["second"])
    with closing(LevelDb(library, pair.here / "data")) as database:
        assert database.keys() == {"first", "second"}
    pair.settle()
    assert pair.conflicts(pair.ann) == []


def test_every_open_connection_drops_its_pages_when_only_the_main_file_has_changed(pair: Pair) -> None:
    create(pair, "wal")
    with connect(pair.there) as first, connect(pair.there) as second:
        for turn in range(3):
            for connection in (first, second):
                assert connection.execute("select count(*) from rows").fetchall() == [(turn,)]
            with connect(pair.here) as writer:  # Closing it moves the log into the main file, and deletes the log.
                add_row(writer)
        add_row(second)
        add_row(first)
    check_rows(pair, 5)


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_connections_that_wrote_apart_each_go_on_with_their_own_database(pair: Pair, mode: str) -> None:
    create(pair, mode)
    with connect(pair.here) as here, connect(pair.there) as there:
        with apart(pair.bob):
            for number, connection in enumerate((here, there)):
                connection.execute("insert into rows values (?)", (number,))
        pair.settle()
        for number, connection in enumerate((here, there)):
            connection.execute("insert into rows values (?)", (number,))
            assert connection.execute("select * from rows").fetchall() == [(number,)] * 2
    pair.settle()
    found = [run("sqlite3", path, "select * from rows").stdout for path in pair.here.glob("*.db")]
    assert sorted(found) == ["0\n0\n", "1\n1\n"]


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_a_program_that_watches_its_open_database_is_told_when_it_can_read_a_commit(pair: Pair, mode: str) -> None:
    create(pair, mode)
    with connect(pair.here) as here, connect(pair.there) as there:
        there.execute("select * from rows").fetchall()
        with watching(inotifywait(pair.there / "app.db"), pair.there, pair.there / "app.db") as watcher:
            add_row(here)
            watcher.until("MODIFY")
            there.execute("begin")
            assert there.execute("select count(*) from rows").fetchall() == [(1,)]
        pair.settle()
        add_row(here)
        pair.settle()
        with watching(inotifywait(pair.there / "app.db"), pair.there, pair.there / "app.db") as watcher:
            there.execute("commit")
            watcher.until("MODIFY")
            assert there.execute("select count(*) from rows").fetchall() == [(2,)]
    check_rows(pair, 2)


@pytest.mark.parametrize("before", ["", "select * from rows"], ids=["from the start", "after a query"])
def test_a_connection_in_exclusive_mode_gets_its_log_once_the_other_has_closed(pair: Pair, before: str) -> None:
    create(pair, "wal")
    with connect(pair.there) as second:
        with connect(pair.here) as first:
            for connection in (first, second):
                connection.executescript(f"{before}; pragma locking_mode=exclusive")
            for _ in range(2):
                add_row(first)
                with pytest.raises(sqlite3.OperationalError, match="database is locked"):
                    add_row(second)
            add_row(first)
        add_row(second)
    check_rows(pair, 4)


def test_a_database_with_no_header_never_changes_under_a_transaction(pair: Pair) -> None:
    """These are the locks of SQLite with an encrypted file."""
    reserved, shared = ((1 << 30) + 1, 1), ((1 << 30) + 2, 510)
    (pair.here / "app.db").write_bytes(b"a" * 8192)
    pair.settle()
    with opened(pair.here / "app.db") as here, opened(pair.there / "app.db") as there:
        assert lock("posix", there, READ, *shared)
        assert lock("posix", here, READ, *shared) and lock("posix", here, WRITE, *reserved)
        assert lock("posix", here, WRITE, *shared) and os.write(here, b"b") and lock("posix", here, UNLOCK)
        assert not lock("posix", there, WRITE, *reserved) and os.pread(there, 1, 0) == b"a"
        assert lock("posix", there, UNLOCK) and lock("posix", there, READ, *shared)
        assert lock("posix", there, WRITE, *reserved) and os.pread(there, 1, 0) == b"b"
