"""POSIX access control lists, which are stored as xattrs in Linux's own format. The kernel enforces them.

Three entries of an access ACL are also the permission bits of the mode: the owner's, the mask and everybody else's.
The mode has the last word on those, and is laid over the stored ACL whenever that is read. So `chmod`, a merge and all
else that sets a mode keeps the two in step without knowing of ACLs. But with an ACL the mode's group bits are the mask,
and without one they are the owning group's rights, so whatever copies a mode must copy the ACL too.
"""

import enum
import stat
import struct
from collections.abc import Callable
from typing import NamedTuple

from oceanfs.encoding.shapes import Malformed
from oceanfs.volume.inode import MOUNTING_USER, Ino, Inode, Owner
from oceanfs.volume.keys import KeyKind, key_for
from oceanfs.volume.records import Records

ACCESS_ACL, DEFAULT_ACL = ACL_NAMES = b"system.posix_acl_access", b"system.posix_acl_default"

_HEADER = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")


class AclTag(enum.IntEnum):
    """Whom an entry of an ACL is for."""

    OWNER = 0x01
    USER = 0x02
    OWNING_GROUP = 0x04
    GROUP = 0x08
    MASK = 0x10
    OTHER = 0x20


class Acl(NamedTuple):
    """An ACL, as the permissions for each tag and id. Only the entries of named users and groups use their id."""

    entries: dict[tuple[int, int], int]

    @staticmethod
    def decode(value: bytes) -> "Acl":
        if not value.startswith(_HEADER) or (len(value) - len(_HEADER)) % _ENTRY.size:
            raise Malformed("An xattr is not an ACL.")
        return Acl({(tag, number): rights for tag, rights, number in _ENTRY.iter_unpack(value[len(_HEADER) :])})

    @staticmethod
    def granting_all_to(uid: int) -> "Acl":
        tags = AclTag.OWNER, AclTag.USER, AclTag.OWNING_GROUP, AclTag.MASK, AclTag.OTHER
        return Acl({(tag, uid): 7 if tag in (AclTag.USER, AclTag.MASK) else 0 for tag in tags})

    def encode(self) -> bytes:
        entries = sorted(self.entries.items())
        return _HEADER + b"".join(_ENTRY.pack(tag, rights, number) for (tag, number), rights in entries)

    @property
    def is_extended(self) -> bool:
        """Whether the ACL says more than a mode can. Every such ACL has a mask."""
        return any(tag == AclTag.MASK for tag, _ in self.entries)

    def mode(self, other_bits: int) -> int:
        """Returns a mode with the permission bits that this ACL stands for."""
        shifts = self._shifts()
        bits = sum((rights & 7) << shifts[tag] for (tag, _), rights in self.entries.items() if tag in shifts)
        return other_bits & ~0o777 | bits

    def with_mode(self, mode: int) -> "Acl":
        shifts = self._shifts()
        return Acl({**self.entries, **{key: mode >> shifts[key[0]] & 7 for key in self.entries if key[0] in shifts}})

    def mode_without(self, mode: int) -> int:
        """Returns a mode for a copy that lacks this ACL, in which the owning group gains nothing from the mask."""
        rights = next((rights for (tag, _), rights in self.entries.items() if tag == AclTag.OWNING_GROUP), 0)
        return mode & (~stat.S_IRWXG | rights << 3)

    def stored(self, owner: Owner) -> "Acl":
        return self._renumbered(owner.stored_uid, owner.stored_gid)

    def shown(self, owner: Owner) -> "Acl":
        """Names this device's user as the mounting user. That entry prevails over one with the same number."""
        return self._renumbered(
            lambda uid: owner.uid if uid == MOUNTING_USER else uid,
            lambda gid: owner.gid if gid == MOUNTING_USER else gid,
        )

    def _renumbered(self, user: Callable[[int], int], group: Callable[[int], int]) -> "Acl":
        ways: dict[int, Callable[[int], int]] = {AclTag.USER: user, AclTag.GROUP: group}
        entries = sorted(self.entries.items())
        return Acl({(tag, ways.get(tag, int)(number)): rights for (tag, number), rights in entries})

    def _shifts(self) -> dict[int, int]:
        return {AclTag.OWNER: 6, AclTag.MASK if self.is_extended else AclTag.OWNING_GROUP: 3, AclTag.OTHER: 0}


def stored_xattr(name: bytes, value: bytes, owner: Owner) -> bytes:
    """Returns what to store for an xattr of this machine. Only an ACL differs, as it may name the mounting user."""
    return Acl.decode(value).stored(owner).encode() if name in ACL_NAMES else value


def shown_xattr(name: bytes, value: bytes, mode: int, owner: Owner) -> bytes:
    """Returns a stored xattr as this machine is to see it on an inode with this mode."""
    if name not in ACL_NAMES:
        return value
    acl = Acl.decode(value).shown(owner)
    return (acl.with_mode(mode) if name == ACCESS_ACL else acl).encode()


def has_access_acl(records: Records, ino: Ino) -> bool:
    return records.draft.get(key_for(ino, KeyKind.XATTR, ACCESS_ACL)) is not None


def with_group_bits(inode: Inode, mode: int) -> Inode:
    return inode._replace(mode=inode.mode & ~stat.S_IRWXG | mode & stat.S_IRWXG)


class Acls(NamedTuple):
    """The stored access and default ACL of one inode. Either may be absent."""

    access: bytes | None = None
    default: bytes | None = None

    @staticmethod
    def of(records: Records, ino: Ino) -> "Acls":
        return Acls(records.xattr(ino, ACCESS_ACL), records.xattr(ino, DEFAULT_ACL))

    def put(self, records: Records, ino: Ino) -> None:
        for name, value in zip(ACL_NAMES, self, strict=True):
            if value != records.xattr(ino, name):
                records.set_xattr(ino, name, value)


def inherit(records: Records, directory: Ino, inode: Inode, umask: int) -> tuple[Inode, Acls | None]:
    """Limits a new inode's mode by its directory's default ACL, or else by the umask. Returns it with any ACLs."""
    if (default := records.xattr(directory, DEFAULT_ACL)) is None or stat.S_ISLNK(inode.mode):
        return inode.with_attributes(inode.mode & ~umask, *inode[1:6]) if inode.mode & umask else inode, None
    acl = Acl.decode(default)
    mode = inode.mode & acl.mode(inode.mode)
    access = acl.with_mode(mode).encode() if acl.is_extended else None
    return inode._replace(mode=mode), Acls(access, default if inode.is_directory else None)
