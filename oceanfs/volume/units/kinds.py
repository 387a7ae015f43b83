"""Lists the kinds of unit, and finds which of them a name belongs to."""

from oceanfs.volume.inode import Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records
from oceanfs.volume.units.directory_database import DirectoryDatabase
from oceanfs.volume.units.lmdb_file import LmdbFile
from oceanfs.volume.units.plain import PlainFile
from oceanfs.volume.units.repository import Repository
from oceanfs.volume.units.sqlite import SqliteDatabase
from oceanfs.volume.units.unit import Unit

_USED_BY_OPENING: tuple[type[Unit], ...] = (DirectoryDatabase, SqliteDatabase, LmdbFile, PlainFile)
"""The widest kind comes first. A repository is not among these: it is in use while a command runs."""
_KINDS: tuple[type[Unit], ...] = (*_USED_BY_OPENING, Repository)


def unit_opened_at(records: Records, link: Link) -> Unit | None:
    """Returns the unit that a program is using while it has this name open."""
    return next(filter(None, (kind.at(records, link) for kind in _USED_BY_OPENING)), None)


def stays_local(layers: Layers, link: Link) -> bool:
    """Whether a regular file of this name is some unit's lock or scratch file, and so stays on this device."""
    return any(kind.stays_local(layers, link) for kind in _KINDS)
