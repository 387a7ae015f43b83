"""A database and its companions are one set."""

import pytest

from tests.merge.fleet import Fleet

OLD, A, B = (b"SQLite format 3\0" + name for name in (b"old", b"a", b"b"))

either_suffix = pytest.mark.parametrize("suffix", ["-wal", "-journal"])


@either_suffix
def test_one_sides_database_never_gets_the_others_log(pair, suffix):
    for logger_is_first in (True, False):
        a, b = pair({"x.db": OLD})
        a.put("x.db", A)
        b.put("x.db" + suffix, b"log\n")
        if logger_is_first:
            a.fleet.settle(b)
            assert a.shown() == {"x.db": OLD, "x.db" + suffix: b"log\n", "x.conflict-a.db": A}
        else:
            a.fleet.settle(a)
            assert a.shown() == {"x.db": A, "x.conflict-b.db": OLD, "x.conflict-b.db" + suffix: b"log\n"}
        assert len(a.conflicts()) == 1


@either_suffix
def test_three_logs_make_three_sets_and_each_takes_its_writers_later_updates(suffix):
    fleet = Fleet(3)
    fleet.devices[0].put("x.db", OLD)
    fleet.devices[0].put("x.db" + suffix, b"0\n")
    fleet.settle()
    for device in fleet.devices:
        for times in (1, 2):
            device.put("x.db" + suffix, b"0\n" + f"{device.name}\n".encode() * times)
            device.publish()
    fleet.settle()
    mains = {"a": "x.db", "b": "x.conflict-b.db", "c": "x.conflict-c.db"}
    logs = {main + suffix: f"0\n{name}\n{name}\n".encode() for name, main in mains.items()}
    assert fleet.devices[0].shown() == dict.fromkeys(mains.values(), OLD) | logs


def test_a_readers_empty_log_is_no_conflict(pair, either_order):
    a, b = pair({"x.db": OLD})
    a.put("x.db", A)
    b.create("x.db-wal")
    b.publish()
    b.unlink("x.db-wal")
    assert (either_order(a, b), a.conflicts()) == ({"x.db": A}, [])


def test_the_winners_log_follows_a_rename_by_the_loser(pair):
    a, b = pair({"x.db": OLD})
    a.put("x.db-wal", b"log")
    b.rename("x.db", "y.db")
    b.put("y.db", B)
    a.fleet.settle()
    assert a.shown() == {"y.db": OLD, "y.db-wal": b"log", "y.conflict-b.db": B}


def test_an_open_database_that_loses_keeps_its_name_and_makes_one_copy(pair):
    a, b = pair({"x.db": OLD})
    handle = b.open("x.db")
    a.put("x.db", A)
    for data in (b"1", b"2", b"3"):
        b.write(handle, 0, OLD + data)
        a.fleet.settle()
        assert b.contents()["x.db"] == OLD + data
    b.close(handle)
    a.fleet.settle()
    assert a.shown() == b.shown() == {"x.db": A, "x.conflict-b.db": OLD + b"3"}


def test_an_open_database_keeps_its_name_against_a_rename_so_that_its_log_finds_it(pair):
    a, b = pair({"x.db": OLD})
    handle = b.open("x.db")
    a.rename("x.db", "y.db")
    a.fleet.settle()
    b.put("x.db-wal", b"log")
    b.close(handle)
    a.fleet.settle()
    assert a.shown() == b.shown() == {"y.db": OLD, "y.db-wal": b"log"}


def test_a_deleted_copy_of_a_set_stays_deleted_when_its_side_commits_first():
    fleet = Fleet(3)
    witness, *rivals = fleet.devices
    witness.put("x.db", OLD)
    fleet.settle()
    for device in rivals:
        device.put("x.db-wal", device.name.encode())
        device.publish()
        witness.hear(device)
    for path in set(witness.contents()) - {"x.db", "x.db-wal"}:
        witness.unlink(path)
    chosen = witness.contents()
    fleet.settle(*(device for device in rivals if device.contents() != chosen))
    assert (witness.shown(), witness.conflicts()) == (chosen, [])


@pytest.mark.parametrize("has_log", [False, True])
def test_a_log_follows_a_database_that_was_set_aside_and_not_the_one_that_took_its_name(pair, either_order, has_log):
    a, b = pair({"x.db": OLD} | ({"x.db-wal": b"old log"} if has_log else {}))
    for suffix in ("", "-wal")[: 1 + has_log]:
        a.rename("x.db" + suffix, "x.db.bak" + suffix)
    a.put("x.db", A)
    b.put("x.db-wal", b"log")
    shown = either_order(a, b)
    assert (shown["x.db"], shown.get("x.db-wal")) == (A, None)
    assert [shown[path.removesuffix("-wal")] for path, data in shown.items() if data == b"log"] == [OLD]
