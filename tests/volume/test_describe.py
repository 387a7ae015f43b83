import pytest

from oceanfs.volume.changes import inode_changes
from oceanfs.volume.describe import Describer, PathChange, Verb
from oceanfs.volume.inode import ROOT
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver

CASES = {
    "nothing": (lambda disk: None, []),
    "create": (lambda disk: disk.put("d/e/new", b""), ["added d/e", "added d/e/new"]),
    "write": (lambda disk: disk.put("d/f", b"new"), ["modified d/f"]),
    "editor": (lambda disk: disk.save_as_editor("d/f", b"new"), ["modified d/f"]),
    "rename, then editor": (
        lambda disk: (disk.rename("g", "h"), disk.save_as_editor("h", b"new")),
        ["modified h", "renamed h g"],
    ),
    "chmod": (lambda disk: disk.chmod("d", 0o700), ["attributes d"]),
    "chmod the root": (lambda disk: disk.chmod("", 0o700), ["attributes "]),
    "xattr": (lambda disk: disk.set_xattr("g", b"user.a", b""), ["attributes g"]),
    "link": (lambda disk: disk.link("g", "h"), ["added h"]),
    "remove": (lambda disk: disk.remove_tree("d"), ["removed d", "removed d/f"]),
    "rename a directory": (lambda disk: disk.rename("d", "e"), ["renamed e d"]),
    "rename over": (lambda disk: disk.rename("g", "d/f"), ["removed d/f", "renamed d/f g"]),
    "rename and write": (lambda disk: (disk.rename("g", "h"), disk.put("h", b"")), ["modified h", "renamed h g"]),
    "file to directory": (lambda disk: (disk.unlink("g"), disk.mkdir("g")), ["added g", "removed g"]),
}


@pytest.mark.parametrize("case", CASES)
def test_a_change_is_described_by_path(case):
    change, expected = CASES[case]
    disk = WorkingCopyDriver(MemoryStore())
    disk.put("d/f", b"old")
    disk.put("g", b"old")
    old = disk.write_out()
    change(disk)
    new = disk.write_out()
    described = Describer(old, new).describe(list(inode_changes(old, new)))
    lines = [[each.verb.encode(), each.path, *filter(None, [each.old_path])] for each in described]
    assert sorted(b" ".join(line).decode() for line in lines) == expected


def test_a_change_touches_its_path_and_those_above():
    change = PathChange(Verb.MODIFIED, ROOT, b"dir/f")
    assert list(filter(change.touches, [b"", b"di", b"dir", b"dir/f", b"dir/f2"])) == [b"", b"dir", b"dir/f"]


def test_a_rename_also_touches_what_is_below_either_name():
    change = PathChange(Verb.RENAMED, ROOT, b"new", b"old")
    assert list(filter(change.touches, [b"old/f", b"new/f", b"older/f"])) == [b"old/f", b"new/f"]
