"""Two inodes that become one keep what either side has set, and are open to nobody whom either kept out."""

import stat

import pytest

from oceanfs.btree.tree import Tree
from oceanfs.merge.attributes import unite_attributes
from oceanfs.volume.inode import MOUNTING_USER, Ino, Inode
from oceanfs.volume.records import Records
from testkit.memory_store import MemoryStore, node_store_on

FILE, DIRECTORY, ME = stat.S_IFREG, stat.S_IFDIR, MOUNTING_USER
Rights = tuple[int, int, int]
"""A mode, an owner and a group."""


@pytest.mark.parametrize(
    ("kind", "one", "other", "united", "has_narrowed"),
    [
        (FILE, (0o644, ME, ME), (0o755, ME, ME), (0o755, ME, ME), False),
        (FILE, (0o644, ME, ME), (0o664, ME, ME), (0o664, ME, ME), False),
        (FILE, (0o600, ME, ME), (0o775, ME, ME), (0o700, ME, ME), True),
        (FILE, (0o444, ME, ME), (0o644, ME, ME), (0o444, ME, ME), True),
        (FILE, (0o644, ME, ME), (0o777, ME, ME), (0o775, ME, ME), True),
        (FILE, (0o644, ME, ME), (0o600, 7, 7), (0o600, 7, 7), True),
        (FILE, (0o600, ME, ME), (0o4755, 7, 7), (0o700, ME, ME), True),
        (DIRECTORY, (0o755, ME, ME), (0o2775, ME, 7), (0o2775, ME, 7), True),
        (DIRECTORY, (0o750, ME, ME), (0o755, ME, 7), (0o750, ME, ME), True),
        (DIRECTORY, (0o711, ME, ME), (0o755, ME, ME), (0o711, ME, ME), True),
    ],
)
def test_the_result_is_the_same_in_either_order(
    kind: int, one: Rights, other: Rights, united: Rights, has_narrowed: bool
) -> None:
    for sides in ((one, other), (other, one)):
        records = Records(Tree(node_store_on(MemoryStore())))
        for ino, (mode, uid, gid) in enumerate(sides, 2):
            records.put_inode(Ino(ino), Inode(kind | mode, uid, gid, 0, 0, 0))
        assert unite_attributes(records, Ino(2), records, Ino(3)) == has_narrowed
        inode = records[Ino(2)]
        assert (stat.S_IMODE(inode.mode), inode.uid, inode.gid) == united
