"""A real daemon that writes trees which no mount could make. Setting an xattr on a directory names the forgery."""

import os
import stat
from functools import partial
from pathlib import Path
from unittest.mock import patch

from oceanfs.btree.nodes import Value
from oceanfs.ledger.founding import found_volume
from oceanfs.statedir import enrolment
from oceanfs.volume.inode import ROOT, Content, Ino, Link, own_directory, spread_number
from oceanfs.volume.keys import KeyKind, key_for
from oceanfs.volume.records import Records
from oceanfs.volume.working import WorkingCopy
from oceanfsd.main import main
from testkit.devices import Device

_PREFIX = "user.forge."


def init_shared(device: Device) -> Device:
    """Founds a volume such as `share` makes, as a folder of its own."""
    with patch.object(enrolment, "found_volume", partial(found_volume, sharing_salt=os.urandom(16))):
        return device.init()


def forge(directory: Path, forgery: str, value: bytes = b"") -> None:
    os.setxattr(directory, _PREFIX + forgery, value)


def name(records: Records, directory: Ino, new_name: bytes) -> None:
    """Gives the first file whose name begins with `x` any other name."""
    old_name, ino = next(records.entries(directory, b"x"))
    records.unlink(ino, Link(directory, old_name))
    records.link(ino, Link(directory, new_name))


def new_directory(records: Records, directory: Ino, new_name: bytes) -> None:
    records.put_inode(ino := spread_number(os.urandom(8)), own_directory(0))
    records.link(ino, Link(directory, new_name))


def no_link(records: Records, directory: Ino, entry: bytes) -> None:
    """Leaves an entry without the record by which its inode is known to be there."""
    ino = records.entry(directory, entry)
    records.draft.set(key_for(ino, KeyKind.LINK, directory.to_bytes(8) + entry), None)


def no_entry(records: Records, directory: Ino, entry: bytes) -> None:
    """Removes an entry in a way that no kernel is told of."""
    records.draft.set(key_for(directory, KeyKind.ENTRY, entry), None)


def cycle(records: Records, directory: Ino, entry: bytes) -> None:
    records.draft.set(key_for(directory, KeyKind.ENTRY, entry), Value(directory.to_bytes(8)))


def inode(records: Records, directory: Ino, fields: bytes) -> None:
    """Takes `NAME FIELD NUMBER`."""
    entry, field, number = fields.split()
    ino = records.entry(directory, entry)
    records.put_inode(ino, records[ino]._replace(**{field.decode(): int(number)}))


def symlink_root(records: Records, directory: Ino, target: bytes) -> None:
    content = Content(0, len(target), len(target), target)
    records.put_inode(ROOT, records[ROOT]._replace(mode=stat.S_IFLNK | 0o777, content=content))


if __name__ == "__main__":
    set_xattr = WorkingCopy.set_xattr

    def forging(working: WorkingCopy, ino: Ino, key: bytes, data: bytes | None, now_ns: int) -> None:
        if not key.startswith(_PREFIX.encode()):
            return set_xattr(working, ino, key, data, now_ns)
        with working.layers.change():
            return globals()[key.decode().removeprefix(_PREFIX)](working.layers.shared, ino, data)

    WorkingCopy.set_xattr = forging
    main()
