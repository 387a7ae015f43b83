"""What open files do when a merge changes the tree under them."""

import pytest

from oceanfs.volume.files import APPEND, READ
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.ignored_entries import directories_with_local_entries
from tests.merge.fleet import Fleet


def test_a_file_open_for_overwriting_keeps_its_content_until_closed(pair):
    a, b = pair({"f": b"old"})
    handle = b.open("f")
    a.put("f", b"new")
    a.fleet.settle()
    assert (b.read(handle), b.working.pin_was_released) == (b"old", False)
    b.close(handle)
    assert b.working.pin_was_released
    b.refresh()
    assert (b.shown(), b.working.pin_was_released) == ({"f": b"new"}, False)


@pytest.mark.parametrize("access", [READ, APPEND], ids=["read", "append"])
def test_other_handles_see_a_change_at_once(pair, access):
    a, b = pair({"f": b"old"})
    handle = b.open("f", access)
    a.put("f", b"new")
    a.fleet.settle()
    assert b.read(handle) == b"new"


def test_a_write_to_kept_content_is_concurrent_and_the_handle_follows_its_copy(pair):
    a, b = pair({"f": b"old"})
    handle = b.open("f")
    a.put("f", b"new")
    a.fleet.settle()
    for offset, data in ((0, b"O"), (3, b"er")):
        b.write(handle, offset, data)
        a.fleet.settle()
    assert b.read(handle) == b"Older"
    assert a.shown() == b.shown() == {"f": b"new", "f.conflict-b": b"Older"}


@pytest.mark.parametrize("order", [sorted, lambda paths: sorted(paths, reverse=True)], ids=["file", "copy"])
def test_handles_on_a_file_and_its_copy_keep_their_content_when_the_loser_wins_after_all(order):
    fleet = Fleet(3)
    witness, _, loser = fleet.contest("f")
    handles = {data: witness.open(path) for path in order(witness.paths()) for data in [witness.contents()[path]]}
    fleet.settle(loser)
    assert {data: witness.read(handle) for data, handle in handles.items()} == {b"b": b"b", b"c": b"c"}
    assert handles[loser.name.encode()].ino == witness.ino("f")


def test_a_file_deleted_elsewhere_stays_readable_and_goes_when_closed(pair):
    a, b = pair({"f": b"old"})
    handle = b.open("f")
    a.unlink("f")
    a.fleet.settle()
    assert (b.read(handle), b.working.stat(handle.ino).links, b.shown()) == (b"old", 0, {})
    b.close(handle)
    assert handle.ino not in b.layers.orphans


@pytest.mark.parametrize("deleted", ["d/e/f", "d/e", "d"])
def test_a_file_deleted_elsewhere_and_written_again_is_kept_in_its_place(pair, deleted):
    a, b = pair({"d/e/f": b"old"})
    a.chmod("d/e", 0o700)
    a.fleet.settle()
    handle = b.open("d/e/f", APPEND)
    a.remove_tree(deleted)
    a.fleet.settle()
    b.write(handle, None, b"er")
    a.fleet.settle()
    assert (a.shown(), a.conflicts()) == ({"d/e/f": b"older"}, [("d/e/f", None)])
    assert a.stat("d/e").mode & 0o777 == 0o700


def test_a_file_saved_over_elsewhere_and_written_again_becomes_a_copy(pair):
    a, b = pair({"f": b"old"})
    handle = b.open("f")
    a.save_as_editor("f", b"new")
    a.fleet.settle()
    b.write(handle, 0, b"O")
    a.fleet.settle()
    assert a.shown() == {"f": b"new", "f.conflict-b": b"Old"}


def test_a_file_unlinked_here_while_open_comes_back_with_anothers_edit(pair):
    a, b = pair({"f": b"old"})
    handle = b.open("f")
    b.unlink("f")
    a.put("f", b"new")
    a.fleet.settle()
    b.write(handle, 0, b"O")
    assert (b.shown(), b.read(handle)) == ({"f": b"new"}, b"Old")
    b.put("f", b"newer")
    a.fleet.settle()
    assert a.shown() == {"f": b"newer"}


def test_ignored_files_follow_a_directory_that_is_folded_into_another(pair):
    a, b = pair()
    b.names.ignores = Ignores(["*.o"])
    a.put("d/a.c", b"a")
    b.put("d/b.o", b"b")
    folded = b.ino("d")
    a.fleet.settle()
    b.working.follow_lost_directory(folded)
    assert (a.shown(), b.shown()) == ({"d/a.c": b"a"}, {"d/a.c": b"a", "d/b.o": b"b"})


def test_ignored_files_go_to_the_root_if_their_lost_directory_has_no_known_place(pair):
    a, b = pair({"d/e/a.c": b"a", "kept/a.c": b"a"})
    b.names.ignores = Ignores(["*.o"])
    b.put("d/e/b.o", b"lost")
    b.put("kept/b.o", b"kept")
    lost = b.ino("d/e")
    a.remove_tree("d")
    a.fleet.settle()
    for ino in directories_with_local_entries(b.layers):
        b.working.follow_lost_directory(ino)
    assert b.shown() == {f"{lost:x}.ignored/b.o": b"lost", "kept/a.c": b"a", "kept/b.o": b"kept"}
