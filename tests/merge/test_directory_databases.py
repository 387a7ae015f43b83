"""A database that is a directory: made, written, renamed and deleted on two sides."""

import pytest

from tests.merge.fleet import Fleet


def write(device, generation, top="db"):
    """Adds a table and a manifest that names it, and drops the last manifest."""
    old = [path for path in device.read_files() if path.startswith(f"{top}/MANIFEST-")]
    device.put(f"{top}/{generation}.ldb", device.name.encode())
    device.put(f"{top}/MANIFEST-{generation}", f"{device.name} {generation}".encode())
    device.put(f"{top}/CURRENT", f"MANIFEST-{generation}".encode())
    for path in old:
        device.unlink(path)
    device.publish()


def delete_slowly(device):
    for path in reversed(["db", *device.paths("db")]):
        device.remove_tree(path)
        device.publish()


def files_in(device, directory):
    shown = device.shown().items()
    return {path.removeprefix(f"{directory}/"): data for path, data in shown if path.startswith(f"{directory}/")}


def databases(device):
    tops = {path.rpartition("/")[0] for path in device.shown()}
    return sorted((files_in(device, top) for top in tops), key=str)


@pytest.fixture
def sharing():
    """Two devices that both have `db`."""
    fleet = Fleet(2)
    write(fleet.devices[0], 1)
    fleet.devices[0].put("db/LOG", b"opened")
    fleet.settle()
    return fleet.devices


def test_each_side_keeps_its_whole_directory_through_several_updates(sharing):
    a, b = sharing
    write(a, 2)
    for generation in (2, 3, 4):
        write(b, generation)
    wanted = files_in(a, "db"), files_in(b, "db")
    a.fleet.settle()
    assert (files_in(b, "db"), files_in(b, "db.conflict-b")) == wanted
    assert b.conflicts() == [("db", "db.conflict-b")]


def test_a_write_is_no_conflict_with_other_files_or_with_diagnostics(sharing, either_order):
    a, b = sharing
    write(a, 2)
    b.put("other", b"text")
    b.rename("db/LOG", "db/LOG.old")
    b.put("db/LOG", b"opened again")
    wanted = files_in(a, "db")
    either_order(a, b)
    assert (files_in(b, "db"), b.conflicts()) == (wanted, [])


def test_a_loser_that_has_its_database_open_sees_one_whole_copy(sharing):
    a, b = sharing
    b.open("db/LOG")
    write(a, 2)
    for generation in (2, 3, 4):
        b.put(f"db/tables-{generation}/table", b"b")
        write(b, generation)
        wanted = files_in(b, "db")
        a.fleet.settle()
        assert files_in(b, "db") == files_in(b, "db.conflict-b") == wanted


def test_a_copy_takes_its_writers_modes(sharing):
    a, b = sharing
    write(a, 2)
    b.put("db/private/table", b"b")
    b.chmod("db/private", 0o700)
    write(b, 2)
    b.chmod("db", 0o700)
    write(b, 3)
    a.fleet.settle()
    (copy,) = {path.partition("/")[0] for path in a.paths()} - {"db"}
    assert [a.stat(path).mode & 0o777 for path in ("db", copy, f"{copy}/private")] == [0o755, 0o700, 0o700]


def test_two_that_are_made_step_by_step_under_one_name_stay_apart(pair):
    a, b = pair()
    write(a, 1, "app/db")
    a.put("app/db/LOG", b"a")
    b.put("app/db/LOG", b"b")
    b.publish()
    b.put("app/db/MANIFEST-1", b"first")
    b.publish()
    write(b, 2, "app/db")
    wanted = sorted(databases(a) + databases(b), key=str)
    a.fleet.settle()
    assert (databases(a), a.conflicts()) == (wanted, [("app/db", "app/db.conflict-b")])


@pytest.mark.parametrize("delete", [delete_slowly, lambda device: device.remove_tree("db")], ids=["slowly", "at once"])
def test_a_database_that_was_written_stays_whole_against_a_delete(sharing, either_order, delete):
    a, b = sharing
    write(a, 2)
    delete(b)
    wanted = a.shown()
    assert (either_order(a, b), a.conflicts()) == (wanted, [("db", None)])


def test_a_write_that_commits_in_the_middle_of_a_delete_stays_whole(sharing):
    a, b = sharing
    write(a, 2)
    b.unlink("db/1.ldb")
    b.commit()
    a.commit()
    delete_slowly(b)
    wanted = a.shown()
    a.fleet.settle()
    assert (a.shown(), a.conflicts()) == (wanted, [("db", None)])


def test_a_delete_takes_all_of_a_database_that_nobody_wrote(sharing, either_order):
    a, b = sharing
    a.put("db/LOG", b"opened again")
    delete_slowly(b)
    assert (either_order(a, b), a.conflicts()) == ({}, [])


def test_a_write_follows_a_rename(sharing, either_order):
    a, b = sharing
    write(a, 2)
    b.rename("db", "new")
    wanted = files_in(a, "db")
    either_order(a, b)
    assert (files_in(a, "new"), databases(a), a.conflicts()) == (wanted, [wanted], [])


def test_a_copy_stands_beside_the_name_that_its_writer_gave_the_database(sharing):
    a, b = sharing
    write(a, 2)
    b.rename("db", "new")
    write(b, 2, "new")
    wanted = files_in(a, "db"), files_in(b, "new")
    a.fleet.settle()
    assert (files_in(a, "new"), files_in(a, "new.conflict-b"), a.conflicts()) == (*wanted, [("new", "new.conflict-b")])


def test_a_copy_stays_listed_under_the_name_that_its_writer_gives_the_database_later(sharing):
    a, b = sharing
    write(a, 2)
    write(b, 2)
    b.rename("db", "new")
    write(b, 3, "new")
    wanted = files_in(a, "db"), files_in(b, "new")
    a.fleet.settle()
    assert (files_in(a, "db"), files_in(a, "new"), a.conflicts()) == (*wanted, [("db", "new")])


@pytest.mark.parametrize("is_written", [False, True], ids=["idle", "written"])
@pytest.mark.parametrize("is_built_beside", [False, True], ids=["in place", "beside"])
def test_a_new_database_takes_nothing_from_the_one_that_it_replaces(sharing, either_order, is_written, is_built_beside):
    a, b = sharing
    a.put("other/file", b"text")
    if is_written:
        write(a, 2)
    if is_built_beside:
        write(b, 1, "next")
    b.remove_tree("db")
    if is_built_beside:
        b.rename("next", "db")
    else:
        write(b, 1)
    wanted = sorted(databases(b) + (databases(a) if is_written else [files_in(a, "other")]), key=str)
    either_order(a, b)
    assert (databases(a), bool(a.conflicts())) == (wanted, is_written)
