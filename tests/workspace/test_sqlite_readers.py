"""Real SQLite on two devices: one moves amounts between rows, and the other sums them.

OCEANFS_SQLITE_SEEDS=N runs N seeds. A seed fixes the steps, and the devices' timing still varies.
"""

import os
import sqlite3
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from random import Random

import pytest

from oceanfs.errors import OceanError
from testkit.devices import Device, Fleet, Pair, run, settle, wait_for, wait_until_connected
from tests.trees import names

SEEDS = range(int(os.environ.get("OCEANFS_SQLITE_SEEDS", "4")))
STEPS = 30
OPENING_AMOUNT = 100


def connect(path: Path, mode: str = "rw") -> sqlite3.Connection:
    return sqlite3.connect(f"{path.as_uri()}?mode={mode}", uri=True, isolation_level=None, timeout=60)


def conflicts_of(device: Device, pair: Pair) -> list[str]:
    return [each.path for each in pair.conflicts(device)]


class Bank:
    """The writer. Each row has an amount, and the number of the transaction that last changed it."""

    def __init__(self, path: Path, random: Random, journal_mode: str, rows: int) -> None:
        self._path, self._random = path, random
        self._pragmas = f"""
            pragma journal_mode={journal_mode}; pragma synchronous={random.choice(["off", "normal", "full"])};
            pragma wal_autocheckpoint={random.choice([5, 50, 1000])}; pragma cache_size={random.choice([2, 2000])}"""
        self.committed = [[(OPENING_AMOUNT, 0)] * rows]
        """The rows after each transaction."""
        self._connection = connect(path, "rwc")
        self._connection.executescript(f"{self._pragmas}; begin; create table accounts (amount, changed, padding)")
        self._connection.executemany("insert into accounts values (?, ?, randomblob(1000))", self.committed[0])
        self._connection.execute("commit")

    @contextmanager
    def moving(self, *, commits: bool = True) -> Iterator[None]:
        """The body runs when amounts have been taken from some rows, and not yet given to others."""
        rows, number = list(self.committed[-1]), len(self.committed)
        chosen = self._random.sample(range(len(rows)), 2 * self._random.choice([1, 12]))

        def add(amount: int, indexes: list[int]) -> None:
            for index in indexes:
                rows[index] = rows[index][0] + amount, number
                self._connection.execute(
                    "update accounts set amount = amount + ?, changed = ? where rowid = ?", (amount, number, index + 1)
                )

        self._connection.execute("begin")
        add(-number, chosen[::2])
        yield
        add(number, chosen[1::2])
        if commits:
            self.committed.append(rows)
        self._connection.execute("commit" if commits else "rollback")

    def check(self, connection: sqlite3.Connection) -> int:
        """That a connection sees just what some transaction left. Returns the number of that transaction."""
        rows = connection.execute("select amount, changed from accounts order by rowid").fetchall()
        assert sum(amount for amount, _ in rows) == OPENING_AMOUNT * len(self.committed[0])
        number = max(changed for _, changed in rows)
        assert rows == self.committed[number]
        return number

    def check_afresh(self, path: Path, mode: str) -> int:
        with closing(connect(path, mode)) as connection:
            return self.check(connection)

    def tidy(self) -> None:
        self._connection.execute(self._random.choice(["vacuum", "pragma wal_checkpoint(truncate)"])).fetchall()

    def reopen(self) -> None:
        self.close()
        self._connection = connect(self._path)
        self._connection.executescript(self._pragmas)
        assert self.check(self._connection) == len(self.committed) - 1

    def close(self) -> None:
        self._connection.close()


@contextmanager
def reading_meanwhile(bank: Bank, path: Path, modes: list[str]) -> Iterator[None]:
    """On fresh connections, so that some of them open just as an update arrives."""
    has_ended = threading.Event()

    def read() -> None:
        while modes and not has_ended.wait(0.02):
            for mode in modes:
                bank.check_afresh(path, mode)

    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(read)
        try:
            yield
        finally:
            has_ended.set()
        reading.result()


class Steps:
    def __init__(self, pair: Pair, random: Random, bank: Bank, read_path: Path) -> None:
        self._pair, self._random, self._bank, self._read_path = pair, random, bank, read_path
        self._is_apart = False
        self._kept: list[sqlite3.Connection] = []

    def take_one(self) -> None:
        weights = {self._move: 8, self._bank.reopen: 2, self._bank.tidy: 1, self._part_or_meet: 1}
        weights |= {self._pass_on: 5, self._read: 6, self._keep_or_close_connection: 3}
        self._random.choices(list(weights), list(weights.values()))[0]()

    def close(self) -> None:
        while self._kept:
            self._kept.pop().close()
        if self._is_apart:
            self._part_or_meet()

    def _move(self) -> None:
        with self._bank.moving(commits=self._random.random() < 0.85):
            if self._random.random() < 0.3:
                self._pass_on()
                self._read()

    def _read(self) -> None:
        for connection in self._kept:
            self._bank.check(connection)
        self._bank.check_afresh(self._read_path, self._random.choice(["ro", "rw"]))

    def _keep_or_close_connection(self) -> None:
        if self._kept and self._random.random() < 0.7:
            self._kept.pop(0).close()
        else:
            self._kept.append(connect(self._read_path, self._random.choice(["ro", "rw"])))
            self._bank.check(self._kept[-1])

    def _pass_on(self) -> None:
        for device in self._random.sample([self._pair.ann, self._pair.bob], 2):
            assert conflicts_of(device, self._pair) == []
            if self._is_apart:
                with suppress(OceanError):  # it publishes, though perhaps nothing can commit
                    device.client.sync(timeout_s=0)
            else:
                device.sync()

    def _part_or_meet(self) -> None:
        self._is_apart = not self._is_apart
        if self._is_apart:
            self._pair.bob.go_offline()
        else:
            self._pair.bob.go_online()
            wait_until_connected(self._pair.ann, self._pair.bob)


def check_nothing_is_lost(pair: Pair, bank: Bank) -> None:
    pair.settle()
    for device, side in ((pair.ann, pair.here), (pair.bob, pair.there)):
        assert conflicts_of(device, pair) == []
        assert all(name.startswith("app.db") for name in names(side))
        with closing(connect(side / "app.db")) as connection:
            assert bank.check(connection) == len(bank.committed) - 1
            assert connection.execute("pragma integrity_check").fetchall() == [("ok",)]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_reader_sees_whole_transactions_and_the_writer_loses_none(pair: Pair, seed: int) -> None:
    random = Random(seed)
    journal_mode = random.choice(["delete", "delete", "truncate", "persist"]) if seed % 2 else "wal"
    written, read = (side / "app.db" for side in (pair.here, pair.there)[:: -1 if seed // 2 % 2 else 1])
    with closing(Bank(written, random, journal_mode, rows=random.choice([30, 150]))) as bank:
        pair.settle()
        racing = random.choice([[], ["ro"], ["rw"], ["ro", "rw"]])
        with reading_meanwhile(bank, read, racing), closing(Steps(pair, random, bank, read)) as steps:
            for _ in range(STEPS):
                steps.take_one()
    check_nothing_is_lost(pair, bank)


@pytest.mark.parametrize("journal_mode", ["wal", "delete"])
def test_a_reader_keeps_up_with_a_writer_that_never_pauses_or_closes(pair: Pair, journal_mode: str) -> None:
    seen = set()

    def move_and_read() -> bool:
        with bank.moving():
            seen.add(bank.check_afresh(pair.there / "app.db", "ro"))
        return len(seen) > 3

    with closing(Bank(pair.here / "app.db", Random(0), journal_mode, rows=500)) as bank:
        pair.settle()
        wait_for(move_and_read, "the reader to see several states")
    check_nothing_is_lost(pair, bank)


def test_a_select_by_the_sqlite_shell_takes_nothing_from_a_writer_that_has_the_database_open(pair: Pair) -> None:
    def count_in(side: Path) -> str:
        return run("sqlite3", side / "app.db", "select count(*) from rows").stdout.strip()

    with closing(connect(pair.here / "app.db", "rwc")) as writer:
        writer.executescript("pragma journal_mode=wal; create table rows (number)")
        for number in range(100):
            if number == 10:
                pair.settle()
                assert count_in(pair.there) == "10"
                pair.settle()
            writer.execute("insert into rows values (?)", (number,))
    pair.settle()
    assert (count_in(pair.here), count_in(pair.there), conflicts_of(pair.ann, pair)) == ("100", "100", [])


def test_a_database_stays_readable_on_a_device_that_hears_of_a_change_and_cannot_get_it(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    cat = fleet.lazy(ann, "cat")
    with closing(Bank(ann.root / "app.db", Random(0), "delete", rows=150)) as bank:
        settle(ann, bob, cat)
        bob.go_offline()
        with bank.moving():
            pass
    settle(ann, cat)
    ann.go_offline()
    bob.go_online()
    wait_for(lambda: bob.status().version == cat.status().version, "bob to hear of the change")
    for _ in range(3):
        assert bank.check_afresh(bob.root / "app.db", "ro") == 0
    ann.go_online()
    settle(ann, bob)
    assert bank.check_afresh(bob.root / "app.db", "ro") == 1
