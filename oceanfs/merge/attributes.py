"""Unites the attributes of two files or directories that were made separately and become one.

They have no common base, so the usual one stands in for it: mode 644 or 755, the mounting user, and no xattrs. What
either side has changed from that is kept. Where the two cannot both be kept, the one that keeps people out wins.
"""

import stat

from blake3 import blake3

from oceanfs.volume.acl import ACCESS_ACL, Acl, AclTag
from oceanfs.volume.inode import MOUNTING_USER, Ino, Inode
from oceanfs.volume.keys import KeyKind
from oceanfs.volume.records import Records

READ, WRITE, EXECUTE = 4, 2, 1
MAX_XATTR_NAME_BYTES = 255

_OWNER, _GROUP, _OTHER, _MASK = (
    (tag, 0xFFFFFFFF) for tag in (AclTag.OWNER, AclTag.OWNING_GROUP, AclTag.OTHER, AclTag.MASK)
)
_Rights = dict[tuple[int, int], int]
"""What each entry of an ACL really grants, once the mask is applied."""


def unite_attributes(records: Records, ino: Ino, source: Records, other: Ino, *, is_later: bool = True) -> bool:
    """Gives `ino` the attributes of `other` too. Returns whether a right, an owner or an xattr of either gave way.

    If both have an xattr, the value of `other` takes its name only if it `is_later`.
    """
    mine, theirs = records[ino], source[other]
    xattrs, their_xattrs = dict(records.scan(ino, KeyKind.XATTR)), dict(source.scan(other, KeyKind.XATTR))
    if (mine.mode, mine.uid, mine.gid, xattrs) == (theirs.mode, theirs.uid, theirs.gid, their_xattrs):
        return False
    has_narrowed = _unite_rights(records, ino, source, other)
    for name in sorted(their_xattrs.keys() - {ACCESS_ACL}):
        has_narrowed |= not _add_xattr(records, ino, name, source.xattr(other, name) or b"", is_later=is_later)
    if records[ino] != mine or dict(records.scan(ino, KeyKind.XATTR)) != xattrs:
        records.put_inode(ino, records[ino]._replace(ctime_ns=max(mine.ctime_ns + 1, theirs.ctime_ns)))
    return has_narrowed


def _unite_rights(records: Records, ino: Ino, source: Records, other: Ino) -> bool:
    mine, theirs = sides = records[ino], source[other]
    uid, gid = (_chosen_id(sides, ids) for ids in ((mine.uid, theirs.uid), (mine.gid, theirs.gid)))
    granted = _rights_of(records, ino), _rights_of(source, other)
    one, two = (_with_group(rights, inode.gid, gid) for rights, inode in zip(granted, sides, strict=True))
    united = {
        who: _united(who, one.get(who, one[_OTHER]), two.get(who, two[_OTHER]), is_directory=mine.is_directory)
        for who in one | two
    }
    has_narrowed = any(rights & ~united[who] for side in granted for who, rights in side.items())
    if named := united.keys() - {_OWNER, _GROUP, _OTHER}:
        united[_MASK] = 0
        for who in (_GROUP, *named):
            united[_MASK] |= united[who]
        for who in named:  # What the mask takes away stays in the entry, as after `chmod`.
            united[who] |= (one.get(who, 0) | two.get(who, 0)) & ~united[_MASK]
    special = (mine.mode | theirs.mode) & stat.S_ISVTX
    for side in sides:
        special |= side.mode & (stat.S_ISUID * (side.uid == uid) | stat.S_ISGID * (side.gid == gid))
    records.put_inode(ino, mine._replace(mode=Acl(united).mode(stat.S_IFMT(mine.mode) | special), uid=uid, gid=gid))
    if (acl := Acl(united).encode() if named else None) != records.xattr(ino, ACCESS_ACL):
        records.set_xattr(ino, ACCESS_ACL, acl)
    return has_narrowed or (mine.uid, mine.gid) != (theirs.uid, theirs.gid)


def _chosen_id(sides: tuple[Inode, Inode], ids: tuple[int, int]) -> int:
    """Returns the owner or group of the side that not everybody may read, or else one that is not the usual."""
    ranks = [(bool(side.mode & stat.S_IROTH), each == MOUNTING_USER) for side, each in zip(sides, ids, strict=True)]
    is_private_here = not ranks[0][0]
    return ids[0] if is_private_here or ranks[0] <= ranks[1] else ids[1]


def _rights_of(records: Records, ino: Ino) -> _Rights:
    mode, stored = records[ino].mode, records.xattr(ino, ACCESS_ACL)
    entries = {} if stored is None else Acl.decode(stored).entries
    mask = mode >> 3 & 7
    group = next((rights for (tag, _), rights in entries.items() if tag == AclTag.OWNING_GROUP), mask)
    named = {who: rights & mask for who, rights in entries.items() if who[0] in (AclTag.USER, AclTag.GROUP)}
    return {_OWNER: mode >> 6 & 7, _GROUP: group & mask, _OTHER: mode & 7, **named}


def _with_group(rights: _Rights, had: int, gid: int) -> _Rights:
    """Returns a side's rights with `gid` as the owning group, whose members that side may have treated as others."""
    if had == gid:
        return rights
    return rights | {_GROUP: rights.get((AclTag.GROUP, gid), rights[_OTHER]), _OTHER: rights[_OTHER] & rights[_GROUP]}


def _united(who: tuple[int, int], one: int, two: int, *, is_directory: bool) -> int:
    """Returns the rights that both sides grant. Somebody whom both let read also gets any unusual one."""
    need_both = READ | EXECUTE * is_directory | WRITE * (who in (_OWNER, _OTHER))
    return one & two | ((one | two) & ~need_both if one & two & READ else 0)


def _add_xattr(records: Records, ino: Ino, name: bytes, value: bytes, *, is_later: bool) -> bool:
    """Returns whether no value was dropped. Of a user's two values, one is kept under a conflict's name."""
    if (present := records.xattr(ino, name)) == value:
        return True
    if present is None or is_later:
        records.set_xattr(ino, name, value)
    if present is not None and name.startswith(b"user."):
        displaced = present if is_later else value
        ending = b".conflict-" + blake3(displaced).hexdigest(4).encode()
        records.set_xattr(ino, name[: MAX_XATTR_NAME_BYTES - len(ending)] + ending, displaced)
    return present is None or name.startswith(b"user.")
