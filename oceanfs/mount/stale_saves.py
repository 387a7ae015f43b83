"""Keeps another device's version of a file when a program that never read it saves over it.

An editor reads a file, closes it, and later writes out its buffer. To the disk that is a plain overwrite, so it takes
knowing which process read the file, and what has arrived since.
"""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from oceanfs.mount.processes import Process
from oceanfs.replica.moves import Arrival, Move
from oceanfs.replica.view import View
from oceanfs.volume.conflict import Conflict, conflict_name
from oceanfs.volume.inode import Inode, Link
from oceanfs.volume.layers import is_local
from oceanfs.volume.records import Records
from oceanfs.volume.saves import VACANCY_NS
from oceanfs.volume.units.kinds import unit_opened_at
from oceanfs.volume.units.plain import PlainFile
from oceanfs.volume.units.repository import Repository
from oceanfs.volume.working import WorkingCopy

MAX_REMEMBERED_FILES = 20_000
"""For each process. Past this, the one that it read longest ago is forgotten."""


class Unseen(NamedTuple):
    """A version that a process is about to replace without having read it."""

    link: Link
    inode: Inode
    device: str
    since_ns: int


@dataclass(slots=True)
class _Reread:
    link: Link
    device: str
    since_ns: int
    is_backup: bool = False
    """It is only copying the file, to save over it."""

    def is_recent(self) -> bool:
        return time.time_ns() - self.since_ns <= VACANCY_NS


@dataclass(slots=True)
class _Reader:
    read: dict[Link, int] = field(default_factory=dict)
    """For each name, how often the view had moved when it last read or wrote the file."""
    outdated: dict[Link, str] = field(default_factory=dict)
    """Those that have changed since, and which device did it."""
    vacated: Unseen | None = None
    """What it has deleted or moved aside, as the first half of a save."""
    reread: _Reread | None = None
    """The outdated file that it last opened again."""


class StaleSaves:
    def __init__(self, working: WorkingCopy, view: View) -> None:
        self._working, self._view = working, view
        self._readers: dict[Process, _Reader] = {}

    def forget(self, process: Process) -> None:
        self._readers.pop(process, None)

    def note_read(self, process: Process, link: Link) -> None:
        reader = self._readers.get(process) or self._readers.setdefault(process, _Reader())
        if (reread := reader.reread) and reread.is_backup and reread.link == link and reread.is_recent():
            return
        if (device := reader.outdated.pop(link, None)) is not None:
            reader.reread = _Reread(link, device, time.time_ns())
        reader.read.pop(link, None)
        reader.read[link] = self._view.moves_made
        if len(reader.read) > MAX_REMEMBERED_FILES:
            del reader.read[oldest := next(iter(reader.read))]
            reader.outdated.pop(oldest, None)

    def note_write(self, process: Process | None, link: Link) -> None:
        """A process knows what it wrote. One that has never read the file stays free to overwrite it."""
        if process in self._readers and link in self._readers[process].read:
            self.note_read(process, link)

    def note_creation(self, process: Process | None, link: Link) -> None:
        """An editor that reads a file in order to make its backup has not looked at it."""
        reader = None if process is None else self._readers.get(process)
        if reader and (reread := reader.reread) and reread.is_recent() and link.name == reread.link.name + b"~":
            reader.outdated[reread.link], reread.is_backup = reread.device, True

    def note_arrivals(self, move: Move, arrivals: list[Arrival]) -> None:
        for reader in self._readers.values():
            for arrival in arrivals:
                if reader.read.get(arrival.link, move.number) < move.number:
                    reader.outdated[arrival.link] = move.device

    def unseen(self, process: Process | None, link: Link) -> Unseen | None:
        """What has this name, if the process read an earlier version and another device has changed it since."""
        reader = None if process is None else self._readers.get(process)
        if reader is None or (read_at := reader.read.get(link)) is None:
            return None
        late = (move.device for move in self._view.moves if move.number > read_at and move.changes_content_at(link))
        layers = self._working.layers
        if (device := reader.outdated.get(link) or next(late, None)) is None:
            return None
        ino, shared = layers.lookup(*link), layers.shared
        if ino is None or is_local(ino) or not shared[ino].is_file or not _is_plain(shared, link):
            return None
        self._working.files.settle(ino)
        return Unseen(link, shared[ino], device, time.time_ns()) if shared[ino].content.size_bytes else None

    def note_departure(self, process: Process | None, unseen: Unseen | None) -> None:
        if process in self._readers and unseen is not None:
            self._readers[process].vacated = unseen

    def vacated(self, process: Process | None, link: Link) -> Unseen | None:
        """What the process took from this name a moment ago, unseen."""
        unseen = self._readers[process].vacated if process in self._readers else None
        return unseen if unseen and unseen.link == link and time.time_ns() - unseen.since_ns <= VACANCY_NS else None

    def keep(self, process: Process | None, unseen: Unseen | None) -> None:
        """Makes it a conflict copy of what has its name now. It has no base, so that nothing merges it in unasked."""
        layers = self._working.layers
        if process is None or unseen is None or (original := layers.shared.entry(*unseen.link)) is None:
            return
        (parent, name), copy = unseen.link, self._working.numbers.take()
        link = Link(parent, conflict_name(name, unseen.device, f"{copy & 0xFFFFFFFF:08x}"))
        conflict = Conflict(layers.shared.lineage_of(original), name, link.name, unseen.device)
        with layers.change():
            layers.shared.put_inode(copy, unseen.inode._replace(links=0, lineage=0))
            layers.shared.link(copy, link, time.time_ns())
            layers.shared.set_conflict(copy, conflict)
        self._working.files.holder.appeared(link)
        self._readers[process].vacated = self._readers[process].reread = None
        self.note_read(process, unseen.link)
        self._readers[process].reread = None


def _is_plain(records: Records, link: Link) -> bool:
    """Databases and git's own files have locks and checks of their own."""
    return isinstance(unit_opened_at(records, link), PlainFile) and Repository.at(records, link) is None
