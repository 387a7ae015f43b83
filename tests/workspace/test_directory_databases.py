"""Real LevelDB, RocksDB, LMDB and PostgreSQL, used on two devices."""

import shutil
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import pytest

from testkit.devices import Pair, run
from tests.databases import EMBEDDED, ENGINES, Engine, Lmdb
from tests.trees import names
from tests.workspace.test_merging_programs import apart, conflicts_in

each_engine = pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)


def batch(name: str, count: int = 50) -> set[str]:
    return {f"{name}-{number}" for number in range(count)}


def add(engine: Engine, path: Path, keys: set[str]) -> None:
    with closing(engine(path)) as database:
        database.add(sorted(keys))


def keys_in(engine: Engine, path: Path) -> set[str]:
    with closing(engine(path)) as database:
        return database.keys()


def keys_by_device(engine: Engine, pair: Pair) -> dict[str, set[str]]:
    """Of the original and its one listed copy, which must be all that there is."""
    (conflict,) = conflicts_in(pair)
    copy = Path(str(conflict.copy)).name
    assert sorted(names(pair.here)) == sorted(names(pair.there)) == ["db", copy]
    assert (pair.there / copy).stat().st_mode == (pair.there / "db").stat().st_mode
    (winner,) = {"ann", "bob"} - {conflict.device}
    return {winner: keys_in(engine, pair.there / "db"), conflict.device: keys_in(engine, pair.there / copy)}


@each_engine
@pytest.mark.parametrize(("stays_open", "keep_copy"), [(False, False), (True, True)], ids=["closed", "open"])
def test_a_database_written_on_both_sides_becomes_two_and_either_can_be_kept(
    pair: Pair, engine: Engine, stays_open: bool, keep_copy: bool
) -> None:
    add(engine, pair.here / "db", batch("base"))
    written = {name: batch("base") | batch(name) for name in ("ann", "bob")}
    with ExitStack() as stack:
        opened = {}
        with apart(pair):
            for side, name in ((pair.here, "ann"), (pair.there, "bob")):
                opened[name] = stack.enter_context(closing(engine(side / "db")))
                opened[name].add(batch(name))
            if not stays_open:
                stack.close()
        for name, database in [*opened.items(), *opened.items()] if stays_open else ():
            database.add(more := batch(f"{name}-{len(written[name])}"))
            written[name] |= more
            pair.settle()
            assert database.keys() == written[name]
    pair.settle()
    assert keys_by_device(engine, pair) == written
    pair.settle()
    (conflict,) = conflicts_in(pair)
    pair.ann.client.resolve(conflict.path, keep_copy=keep_copy)
    pair.settle()
    assert (list(names(pair.here)), list(names(pair.there)), conflicts_in(pair)) == (["db"], ["db"], [])
    assert keys_in(engine, pair.there / "db") == written["bob" if keep_copy else "ann"]


@each_engine
def test_a_database_made_on_both_sides_becomes_two(pair: Pair, engine: Engine) -> None:
    with apart(pair):
        add(engine, pair.here / "db", batch("ann"))
        add(engine, pair.there / "db", batch("bob"))
    assert keys_by_device(engine, pair) == {"ann": batch("ann"), "bob": batch("bob")}


@pytest.mark.parametrize("engine", EMBEDDED.values(), ids=EMBEDDED)
def test_a_reader_changes_nothing_for_the_writer_whichever_commits_first(pair: Pair, engine: Engine) -> None:
    add(engine, pair.here / "db", written := batch("base"))
    for turn, (writing, reading) in enumerate([(pair.here, pair.there), (pair.there, pair.here)]):
        with apart(pair):
            assert keys_in(engine, reading / "db") == written
            add(engine, writing / "db", more := batch(f"turn-{turn}", 10))
            written |= more
        assert (conflicts_in(pair), keys_in(engine, reading / "db")) == ([], written)


@pytest.mark.parametrize("engine", [*EMBEDDED.values(), partial(Lmdb, writemap=True)], ids=[*EMBEDDED, "lmdb-mapped"])
def test_a_reader_sees_what_a_running_writer_has_written_and_keeps_that_state(pair: Pair, engine: Engine) -> None:
    with closing(engine(pair.here / "db")) as writer:
        writer.add(batch("first"))
        pair.settle()
        pair.bob.go_offline()  # or the writer's lock would keep a second LevelDB or RocksDB out
        with closing(engine(pair.there / "db")) as reader:
            pair.bob.go_online()
            writer.add(batch("second", 200))
            pair.settle()
            assert reader.keys() == batch("first")
        writer.add(batch("third"))
        pair.settle()
        pair.bob.go_offline()
        assert keys_in(engine, pair.there / "db") == writer.keys()
        pair.bob.go_online()
    pair.settle()
    assert conflicts_in(pair) == []


@pytest.mark.skipif("postgres" not in ENGINES, reason="OCEANFS_POSTGRES is not set.")
def test_an_idle_server_keeps_its_state_and_a_copy_of_a_running_one_starts(pair: Pair) -> None:
    engine = ENGINES["postgres"]
    with closing(engine(pair.here / "db")) as first:
        first.add(batch("first"))
        pair.settle()
        with closing(engine(pair.there / "db")) as second:
            first.add(batch("second"))
            pair.settle()
            assert second.keys() == batch("first")
    pair.settle()
    assert sorted(keys_by_device(engine, pair).values(), key=len) == [batch("first"), batch("first") | batch("second")]


@pytest.mark.parametrize("change", ["ingest_extern_sst", "create_column_family"])
def test_a_change_to_rocksdb_that_takes_no_sequence_number_is_a_write(pair: Pair, tmp_path: Path, change: str) -> None:
    engine, ldb = ENGINES["rocksdb"], partial(run, "ldb", f"--db={pair.there / 'db'}")
    add(engine, pair.here / "db", batch("base"))
    with apart(pair):
        add(engine, pair.here / "db", batch("ann"))
        if change == "ingest_extern_sst":
            ldb("write_extern_sst", tmp_path / "table.sst", input="zebra ==> stripes\n", stdin=None)
        ldb(change, tmp_path / "table.sst")
    assert [conflict.device for conflict in conflicts_in(pair)] == ["bob"]


def test_a_database_that_is_rebuilt_to_the_same_length_has_been_written(pair: Pair) -> None:
    engine = ENGINES["leveldb"]
    add(engine, pair.here / "db", batch("base"))
    with apart(pair):
        add(engine, pair.here / "db", batch("ann"))
        for file in (pair.there / "db").iterdir():
            file.unlink()
        add(engine, pair.there / "db", batch("bob"))
    assert keys_by_device(engine, pair) == {"ann": batch("base") | batch("ann"), "bob": batch("bob")}


def test_a_discarded_side_that_has_reached_the_same_sequence_number_does_not_replace_the_kept_one(pair: Pair) -> None:
    engine = ENGINES["leveldb"]
    add(engine, pair.here / "db", batch("base"))
    with ExitStack() as stack:
        with apart(pair):
            add(engine, pair.here / "db", batch("ann"))
            bobs = stack.enter_context(closing(engine(pair.there / "db")))
            bobs.add(batch("bob"))
        pair.ann.client.resolve(conflicts_in(pair)[0].path, keep_copy=False)
        pair.settle()
        bobs.add(["late"])
    pair.settle()
    written = {"ann": batch("base") | batch("ann"), "bob": batch("base") | batch("bob") | {"late"}}
    assert keys_by_device(engine, pair) == written


@pytest.mark.parametrize("is_lmdb", [False, True], ids=["access", "lmdb"])
def test_a_data_file_among_documents_does_not_make_them_one_thing(pair: Pair, tmp_path: Path, is_lmdb: bool) -> None:
    add(Lmdb, tmp_path / "db", batch("base"))
    (pair.here / "data.mdb").write_bytes(b"\0\1\0\0Standard Jet DB\0".ljust(8192))
    if is_lmdb:
        shutil.copy(tmp_path / "db/data.mdb", pair.here)
        (pair.here / "notes").touch()
    with apart(pair):
        (pair.here / "letter").write_text("ann")
        (pair.there / "poem").write_text("bob")
    assert ({"data.mdb", "letter", "poem"} - set(names(pair.there)), conflicts_in(pair)) == (set(), [])
