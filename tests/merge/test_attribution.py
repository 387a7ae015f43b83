"""Who is named for each change between two states, when nothing of the versions in between is left."""

from oceanfs.volume.attribution import AuthorFinder
from oceanfs.volume.changes import inode_changes
from oceanfs.volume.describe import Describer
from oceanfs.volume.records import Records
from tests.merge.fleet import Fleet


def authors_since(old, device):
    new, named = device.working.base, {}
    for change in Describer(old, new).describe(list(inode_changes(old, new))):
        devices, is_certain = AuthorFinder(Records(old), Records(new), "abc", "abc").authors_of(change)
        named[f"{change.verb} {change.path.decode().partition('-')[0]}"] = ("+" if is_certain else "|").join(devices)
    return named


def test_each_change_names_its_own_devices_among_the_work_of_others():
    a, b, c = (fleet := Fleet(3)).devices
    for name in ("edited", "merged", "clashed", "moved", "gone", "d/one", "d/two", "e/inner"):
        c.put(name, b"1\n2\n3\n4\n5\n")
    fleet.settle()
    old = a.working.base
    a.put("edited", b"a")
    a.put("merged", b"a\n2\n3\n4\n5\n")
    b.save_as_editor("merged", b"1\n2\n3\n4\nb\n")
    a.rename("moved", "there")
    a.rename("e", "f")
    b.put("e/new", b"")
    a.unlink("gone")
    for device, name in ((a, "d/one"), (b, "d/two")):
        device.put("clashed", name.encode())
        device.unlink(name)
    fleet.settle()
    b.save_as_editor("there", b"b")
    fleet.settle()
    named = authors_since(old, c)
    assert "a" in named.pop("modified clashed") and "b" in named.pop("modified there")
    assert named == {
        "modified edited": "a",
        "modified merged": "a+b",
        "added clashed.conflict": "b",
        "renamed there": "a",
        "renamed f": "a",
        "added f/new": "b",
        "removed gone": "a",
        "removed d/one": "a|b",
        "removed d/two": "a|b",
    }


def test_a_file_that_is_being_written_makes_no_update_merely_for_its_editors():
    a, _ = (fleet := Fleet(2)).devices
    a.put("d/file", b"old")
    fleet.settle()
    a.create("d/new")
    for handle in (a.open("d/file"), a.open("d/new")):
        a.files.in_progress.began_writing(handle.ino, a.layers.inode(handle.ino), a.now_ns())
        a.files.in_progress.wrote(handle.ino, handle)
        a.write(handle, 0, b"half")
    published = a.write_out()
    assert a.working.withheld
    a.write(handle, 4, b" and more")
    assert a.write_out().root == published.root
