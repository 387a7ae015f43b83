"""A move to an ignored path takes nothing from the other devices."""

import errno

import pytest

from oceanfs.volume.files import APPEND
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.saves import SAVE_WINDOW_NS
from testkit.devices import fails_with

FILES = {"docs/a": b"a", "docs/inner/b": b"b", "template": b"t"}


@pytest.fixture
def devices(pair):
    a, b = pair(FILES)
    a.names.ignores = Ignores(["private", "*.o"])
    a.names.note_sync()
    return a, b


def later(device):
    """Lets the moment pass in which a vacated name may be saved to."""
    now_ns = device.now_ns() + 2 * SAVE_WINDOW_NS
    for link in device.names.vacated.due(now_ns):
        device.names.remove_whiteout(link, now_ns)
    device.fleet.settle()


def test_a_directory_that_takes_an_ignored_name_is_kept_and_listed(devices):
    a, b = devices
    a.put("docs/c.o", b"local")
    a.rename("docs", "private")
    a.put("private/a", b"secret")
    moved = {"private/a": b"secret", "private/inner/b": b"b", "private/c.o": b"local"}
    assert a.shown() == moved | {"template": b"t"}
    later(a)
    assert (a.shown(), b.shown(), b.conflicts()) == (moved | FILES, FILES, [("docs", None)])


def test_a_directory_that_was_emptied_into_an_ignored_one_can_be_removed(devices):
    a, b = devices
    a.mkdir("private")
    a.rename("docs/a", "private/a")
    a.rename("docs/inner/b", "private/b")
    a.remove_tree("docs")
    assert a.shown().keys() == {"private/a", "private/b", "template"}
    later(a)
    assert (b.shown(), b.conflicts()) == (FILES, [("docs/a", None), ("docs/inner/b", None)])


def test_a_new_directory_under_the_vacated_name_makes_the_kept_one_a_conflict_copy(devices):
    a, b = devices
    a.rename("docs", "private")
    a.put("docs/new", b"new")
    later(a)
    kept = {"docs.conflict-a/a": b"a", "docs.conflict-a/inner/b": b"b"}
    assert b.shown() == kept | {"docs/new": b"new", "template": b"t"}
    assert b.conflicts() == [("docs", "docs.conflict-a")]


def test_a_file_with_two_names_keeps_both(devices):
    a, b = devices
    a.link("template", "twin")
    a.rename("template", "private")
    a.put("private", b"secret")
    later(a)
    assert b.shown() == FILES | {"twin": b"t"}


def test_a_file_that_was_being_rewritten_is_kept_whole(devices):
    a, b = devices
    handle = a.open("template")
    a.files.about_to_overwrite(handle.ino, handle, a.now_ns())
    a.write(handle, 0, b"half")
    a.rename("template", "private")
    a.close(handle)
    later(a)
    assert (a.shown()["private"], b.shown()) == (b"half", FILES)


@pytest.mark.parametrize("temporary", ["x.o.8f3a", "tmpk2j4", "tmp/x.o"])
def test_what_a_program_has_just_built_under_a_temporary_name_leaves_nothing_behind(devices, temporary):
    a, b = devices
    a.put(temporary, b"object")
    a.fleet.settle()
    a.rename(temporary, "x.o")
    later(a)
    assert ({path: data for path, data in b.shown().items() if data}, b.conflicts()) == (FILES, [])


def test_a_new_file_that_others_have_is_kept_unless_its_name_is_a_temporary_one(devices):
    a, b = devices
    a.put("notes", b"notes")
    a.fleet.settle()
    a.put("draft", b"never published")
    a.rename("notes", "private")
    a.rename("draft", "x.o")
    later(a)
    assert b.shown() == FILES | {"notes": b"notes"}


def test_an_exchange_saves_a_shared_file_and_refuses_a_shared_directory(devices):
    a, b = devices
    a.put("private", b"new")
    a.exchange("private", "template")
    with fails_with(errno.EXDEV):
        a.exchange("private", "docs")
    later(a)
    assert (a.shown()["private"], b.shown()) == (b"t", FILES | {"template": b"new"})


def test_a_deleted_file_that_is_written_to_does_not_take_a_whited_out_name(devices):
    a, b = devices
    handle = a.open("template", APPEND)
    b.unlink("template")
    a.fleet.settle()
    a.put("template", b"second")
    a.fleet.settle()
    a.rename("template", "private")
    a.write(handle, None, b"more")
    a.close(handle)
    later(a)
    assert b.shown() == FILES | {"template": b"second", "template.conflict-a": b"tmore"}
