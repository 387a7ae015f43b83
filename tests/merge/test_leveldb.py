"""How far a database has been written, read from the files of real LevelDB and RocksDB."""

from contextlib import closing
from random import Random

import pytest

from oceanfs.merge.units import leveldb
from oceanfs.merge.units.directory import Directory
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver
from tests.databases import EMBEDDED

each_engine = pytest.mark.parametrize("engine", ["leveldb", "rocksdb"])


def files_in(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def last_sequence(files):
    disk = WorkingCopyDriver(MemoryStore())
    for name, data in files.items():
        disk.put(f"db/{name}", data)
    disk.write_out()
    directory = Directory(disk.layers.shared, disk.ino("db"))
    progress = leveldb.write_position_of(directory, directory.contents())
    return progress and progress.last_sequence


def add(engine, path, keys):
    with closing(EMBEDDED[engine](path)) as database:
        database.add(keys)


@each_engine
def test_it_counts_each_write_through_logs_tables_and_reopening(tmp_path, engine):
    random, written = Random(0), 0
    for count in (0, 1, 0, 17, 40, 0, 0, 3, 1):
        add(engine, tmp_path, [str(written + number).ljust(random.choice([1, 1, 70_000])) for number in range(count)])
        written += count
        assert last_sequence(files_in(tmp_path)) == written


@each_engine
def test_a_write_that_is_cut_short_does_not_count(tmp_path, engine):
    add(engine, tmp_path, ["whole", "cut".ljust(50_000)])
    files = files_in(tmp_path)
    (log,) = (name for name in files if name.endswith(".log") and files[name])
    assert [last_sequence(files | {log: files[log][:size]}) for size in (3, 32_768, -1, None)] == [0, 1, 1, 2]


@each_engine
def test_it_is_unknown_for_files_that_are_missing_foreign_or_too_long(tmp_path, monkeypatch, engine):
    add(engine, tmp_path, ["key"])
    add(engine, tmp_path, ["other"])
    files = files_in(tmp_path)
    manifest = files["CURRENT"].decode().strip()
    assert last_sequence({name: data for name, data in files.items() if not name.endswith((".ldb", ".sst"))}) is None
    assert last_sequence(files | {manifest: b"\xff" * 100}) is None
    monkeypatch.setattr(leveldb, "MAX_READ_BYTES", 1000)
    assert last_sequence(files) is None
