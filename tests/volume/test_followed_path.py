from itertools import pairwise

import pytest

from oceanfs.volume.changes import inode_changes
from oceanfs.volume.describe import Describer
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.records import Records
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver

CASES = {
    "a save": ("f", "put f; save_as_editor f", "added f; modified f"),
    "a rename and a save at once": ("g", "put f; rename f g, save_as_editor g", "added f; modified g; renamed g"),
    "a save with a backup": ("f", "put f; save_with_backup f; unlink f~", "added f; modified f"),
    "a save in steps": ("g", "put f; rename f g; unlink g; put g", "added f; renamed g; removed g; added g"),
    "a backup in steps": ("g", "put f; rename f g; rename g g~; put g", "added f; renamed g; renamed g~; added g"),
    "a name used again": ("b", "put new; rename new a; put new; rename new b", "added new; renamed b"),
    "a name that was free": ("f", "put f, put g; rename f h; rename g f", "added g; renamed f"),
    "a move over a file": ("f", "put f; put g; rename g f", "added f; added g; removed f; renamed f"),
    "a swap": ("f", "put f; put g; exchange f g", "added g; renamed f"),
    "a rotated log": ("f", "put f; rename f f.1; put f; put f.1", "added f; renamed f.1; added f"),
    "an old name": ("f", "put f; rename f g; put g", "added f; renamed g"),
    "a hard link": ("g", "put f; link f g; put f", "added f; added g; modified g"),
    "a deleted file": ("g", "put f; rename f g; unlink g", "added f; renamed g; removed g"),
    "two directories above": (
        "x/y/f",
        "put a/b/f; rename a/b a/y, put a/y/f; rename a x, put x/other",
        "added a/b/f; modified a/y/f; renamed a/y; renamed x",
    ),
    "a directory": ("e", "put d/f; unlink d/f, rename d e; put d/g", "added d; added d/f; removed d/f; renamed e"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_path_is_followed_back(case):
    path, script, expected = CASES[case]
    disk = WorkingCopyDriver(MemoryStore())
    trees = [disk.write_out()]
    for version in script.split("; "):
        for verb, *names in map(str.split, version.split(", ")):
            getattr(disk, verb)(*names, *[version.encode() * len(trees)] * verb.startswith(("put", "save")))
        trees.append(disk.write_out())
    trail, told = FollowedPath(path.encode()), []
    for new, old in pairwise(reversed(trees)):
        earlier = trail.earlier(Records(new), Records(old))
        changes = Describer(old, new).describe(list(inode_changes(old, new)))
        told[:0] = sorted(f"{each.verb} {each.path.decode()}" for each in changes if trail.includes(each, earlier))
        trail = earlier
    assert "; ".join(told) == expected
