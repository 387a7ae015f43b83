"""A side that only read a SQLite database changed nothing. Real SQLite makes every file that is merged here."""

import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import pytest

from oceanfs.merge.units.sqlite_pages import comparing
from oceanfs.volume.companions import data_of

SUFFIXES = ("", "-wal", "-journal")
WRITTEN_BYTES = 4096
INSERT = "insert into rows values (randomblob(900))"


def files_at(path):
    return {suffix: file.read_bytes() for suffix in SUFFIXES if (file := Path(f"{path}{suffix}")).exists()}


def files_of(device, name="app.db"):
    files = device.read_files()
    return {suffix: files[name + suffix] for suffix in SUFFIXES if name + suffix in files}


@contextmanager
def connection_to(files):
    with TemporaryDirectory() as directory:
        for suffix, data in files.items():
            Path(directory, "db" + suffix).write_bytes(data)
        with closing(sqlite3.connect(path := Path(directory, "db"), isolation_level=None)) as connection:
            yield connection, path


def store(device, files, name="app.db"):
    """Writes only the pages that differ, as SQLite would, and publishes."""
    old = files_of(device, name)
    for suffix in old.keys() - files.keys():
        device.unlink(name + suffix)
    for suffix, data in files.items():
        ino = device.ino(name + suffix) if suffix in old else device.create(name + suffix)
        for at in range(0, len(data), WRITTEN_BYTES):
            if (page := data[at : at + WRITTEN_BYTES]) != old.get(suffix, b"")[at : at + WRITTEN_BYTES]:
                device.working.write(ino, at, page, device.now_ns())
        if len(data) < len(old.get(suffix, b"")):
            device.working.truncate(ino, len(data), device.now_ns())
    device.publish()


def execute(device, *statements, closes=False):
    """Unless it closes, the files stay as they are while the connection is open, or after a crash."""
    with connection_to(files_of(device)) as (connection, path):
        for statement in statements:
            connection.execute(statement).fetchall()
        if closes:
            connection.close()
        store(device, files_at(path))


def read(device):
    execute(device, "select count(*) from rows", closes=True)


def count(device, name="app.db"):
    with connection_to(files_of(device, name)) as (connection, _):
        assert connection.execute("pragma integrity_check").fetchall() == [("ok",)]
        return connection.execute("select count(*) from rows").fetchone()[0]


@pytest.fixture
def logged(pair):
    """Two devices, with ten rows that are only in the log."""
    a, b = pair()
    execute(a, "pragma journal_mode=wal", "create table rows (padding)", *[INSERT] * 10)
    a.fleet.settle()
    return a, b


def test_a_checkpoint_by_a_reader_never_wins_against_inserts(logged, either_order):
    a, b = logged
    read(b)
    assert list(files_of(b)) == [""]
    for _ in range(3):
        execute(a, *[INSERT] * 30)
    written = a.contents()
    assert (either_order(a, b), count(b), b.conflicts()) == (written, 100, [])


def test_a_checkpoint_that_is_published_half_done_changes_nothing(logged, either_order):
    a, b = logged
    old = files_of(b)
    with connection_to(old) as (connection, path):
        connection.execute("pragma wal_checkpoint")
        main = files_at(path)[""]
    store(b, old | {"": main[: len(main) // 2]})
    store(b, old | {"": main})
    execute(a, INSERT)
    either_order(a, b)
    assert (count(b), b.conflicts()) == (11, [])


def test_a_writer_whose_checkpoint_met_a_readers_goes_on_writing(logged, either_order):
    a, b = logged
    read(b)
    with connection_to(files_of(a)) as (connection, path):
        connection.execute("pragma wal_checkpoint")
        main = files_at(path)[""]
    store(a, files_of(a) | {"": main[: 2 * WRITTEN_BYTES]})  # so that the two store their equal pages differently
    read(a)
    assert a.contents() == b.contents() and a.stat("app.db").content != b.stat("app.db").content
    a.commit()
    execute(b, INSERT, closes=True)
    either_order(a, b)
    assert (count(a), a.conflicts()) == (11, [])


@pytest.mark.parametrize("synchronous", ["full", "off"])
def test_a_reader_that_rolls_back_a_hot_journal_changes_nothing(pair, either_order, synchronous):
    a, b = pair()
    execute(a, "create table rows (padding)", "begin", *[INSERT] * 200, "commit", closes=True)
    whole = files_of(a)[""]
    spilling = "pragma cache_size=5", "begin", "update rows set padding = randomblob(1500)"
    execute(a, f"pragma synchronous={synchronous}", *spilling)
    a.fleet.settle()
    assert files_of(b)[""] != whole
    read(b)
    execute(a, INSERT, closes=True)
    assert (list(either_order(a, b)), count(b), b.conflicts()) == (["app.db"], 201, [])


def test_a_reader_does_not_keep_a_deleted_database(logged, either_order):
    a, b = logged
    read(b)
    store(a, {})
    assert (either_order(a, b), a.conflicts()) == ({}, [])


def test_a_reader_that_came_before_the_database_leaves_no_empty_one(pair, either_order):
    a, b = pair()
    execute(b, "select * from sqlite_schema", closes=True)
    assert b.contents() == {"app.db": b""}
    execute(a, "pragma journal_mode=wal", "create table rows (padding)", INSERT)
    written = a.contents()
    assert (either_order(a, b), b.conflicts()) == (written, [])


def test_a_readers_rename_applies_to_the_writers_rows(logged, either_order):
    a, b = logged
    read(b)
    b.rename("app.db", "new.db")
    execute(a, INSERT)
    assert (sorted(either_order(a, b)), count(a, "new.db"), a.conflicts()) == (["new.db", "new.db-wal"], 11, [])


def test_a_reader_that_goes_on_to_write_gets_a_database_of_its_own(logged):
    a, b = logged
    read(b)
    execute(b, INSERT, INSERT, closes=True)
    execute(a, INSERT)
    a.fleet.settle()
    ((_, copy),) = a.conflicts()
    (name,) = (path for path in a.contents() if "conflict-b" in path)
    assert (copy, count(a), count(a, name)) == ("app.conflict-b.db", 11, 12)


def compared(device, one, other):
    records = device.layers.shared
    steps = comparing(device.node_store, data_of(records, device.ino(one)), data_of(records, device.ino(other)))
    while True:
        try:
            next(steps)
        except StopIteration as finished:
            return finished.value


@pytest.mark.parametrize("mode", ["wal", "delete", "persist"])
@pytest.mark.parametrize("seed", range(4))
def test_the_pages_compared_are_those_that_sqlite_recovers_even_from_a_damaged_companion(pair, mode, seed):
    random, (device, _) = Random(seed), pair()
    with connection_to({}) as (connection, path):
        connection.executescript(
            f"""pragma page_size={random.choice([512, 4096, 65536])}; pragma auto_vacuum={random.choice([0, 1])};
            pragma journal_mode={mode}; pragma cache_size=2; pragma wal_autocheckpoint={random.choice([20, 1000])};
            create table rows (padding)"""
        )
        changes = [INSERT, "delete from rows where rowid % 3 = 0", "update rows set padding = randomblob(700)"]
        for statement in [*random.choices(changes, [8, 1, 1], k=60), "begin", *changes]:
            connection.execute(statement)
        files = files_at(path)
    suffix = max(files)
    companion, at = bytearray(files[suffix]), random.randrange(len(files[suffix]) * 3 // 4, len(files[suffix]))
    if mode == "wal" and seed % 2:
        companion[at] ^= 1
    elif mode == "wal" and seed % 4:
        del companion[at:]
    files[suffix] = bytes(companion)
    with connection_to(files) as (connection, path):
        connection.execute("pragma schema_version")
        connection.close()
        recovered = path.read_bytes()
    store(device, files, "crashed")
    store(device, {"": recovered}, "recovered")
    store(device, {"": recovered[:-1] + bytes([recovered[-1] ^ 1])}, "other")
    assert (compared(device, "crashed", "recovered"), compared(device, "crashed", "other")) == (True, False)


def test_comparing_reads_what_differs_and_not_the_whole_database(pair):
    a, b = pair()
    execute(
        a,
        "pragma journal_mode=wal",
        "create table rows (padding)",
        "insert into rows values (randomblob(2e7))",
        closes=True,
    )
    execute(a, INSERT)
    a.fleet.settle()
    read(b)
    execute(a, INSERT)
    a.commit()
    b.learn(a)
    reads = b.store.reads
    b.stack.top()
    assert b.store.reads - reads < 30, "the main file has about 300 blocks"
    a.fleet.settle()
    assert (count(b), b.conflicts()) == (3, [])
