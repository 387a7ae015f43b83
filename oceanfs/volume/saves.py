"""Notices editors' saves, and records in the new file which one it stands for.

An editor renames a new file over the old one, or first deletes the old one or renames it to a backup.
"""

import re
from typing import NamedTuple

from oceanfs.volume.companions import SUFFIXES, is_database
from oceanfs.volume.inode import Ino, Inode, InodeNumbers, Link
from oceanfs.volume.layers import is_local
from oceanfs.volume.records import Records

SAVE_WINDOW_NS = 5 * 10**9
"""A file that takes a name this soon after another left it is a save."""
FRESH_NS = 60 * 10**9
"""A file made here and written this recently is a save when it is renamed over another. An older one is a move."""
_MAX_VACANCIES = 64


class _Vacancy(NamedTuple):
    lineage: Ino
    since_ns: int


def is_backup_name(old: bytes, new: bytes) -> bool:
    """Whether `new` names a backup of `old`, as report~ and .report.old do. Adding a date or a number does not."""
    return old in new and re.search(rb"[^0-9 ._-]", new.replace(old, b"", 1)) is not None


def heritable_lineage(records: Records, ino: Ino) -> Ino | None:
    """Returns the lineage that a file inherits by replacing this one, if any."""
    inode = records[ino]
    if not inode.is_file or inode.links != 1:
        return None
    lineage = records.lineage_of(ino)
    return lineage if records.heir(lineage) in (None, ino) else None


class SaveDetector:
    """Detects editors' saves. Only `note_arrival` changes the tree, and runs last, so an operation can be retried."""

    def __init__(self, shared: Records, numbers: InodeNumbers) -> None:
        self._shared, self._numbers = shared, numbers
        self._vacancies: dict[Link, _Vacancy] = {}

    def note_departure(self, ino: Ino, link: Link, now_ns: int) -> None:
        self._vacancies.pop(link, None)
        if is_local(ino) or link.name.endswith(SUFFIXES) or (lineage := heritable_lineage(self._shared, ino)) is None:
            return
        self._vacancies[link] = _Vacancy(lineage, now_ns)
        if len(self._vacancies) > _MAX_VACANCIES:
            del self._vacancies[next(iter(self._vacancies))]

    def note_rename(self, ino: Ino, inode: Inode, old: Link, new: Link, now_ns: int) -> bool:
        """Returns whether the file is to arrive as a save. Call it before the rename."""
        if is_backup_name(old.name, new.name):
            self.note_departure(ino, old, now_ns)
            return False
        self._vacancies.pop(old, None)
        if (target := self._shared.entry(*new)) is not None:
            self.note_departure(target, new, now_ns)
        return ino in self._numbers and inode.links == 1 and now_ns - inode.ctime_ns < FRESH_NS

    def note_arrival(self, ino: Ino, link: Link, now_ns: int) -> None:
        vacancy, shared = self._vacancies.get(link), self._shared
        if vacancy is None or now_ns - vacancy.since_ns > SAVE_WINDOW_NS or is_local(ino) or ino == vacancy.lineage:
            return
        if shared[ino].is_file and shared.heir(ino) is None and self._may_succeed(vacancy.lineage, link):
            shared.continue_lineage(ino, vacancy.lineage)
            del self._vacancies[link]  # a merge may move this file away, and the next to come is then not its save

    def _may_succeed(self, lineage: Ino, link: Link) -> bool:
        """Whether the old file is gone or is a backup. A merge may have brought it back elsewhere since it left."""
        shared = self._shared
        if (holder := shared.current_of(lineage)) is None or (place := shared.first_link(holder)) is None:
            return True
        # A database that is set aside stays a file of its own, since others' changes to its log must follow it.
        return is_backup_name(link.name, place.name) and not is_database(shared, holder)
