"""Keeps another device's version of a file when a program that never read it saves over it.

An editor reads a file, closes it, and later writes out its buffer. To the disk that is a plain overwrite, so it takes
knowing which process read the file, and what has arrived since. Many editors read the file once more as they save,
only to back it up, so a save that follows such a read at once is judged by its content.
"""

import time
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.processes import Process
from oceanfs.filesystem.save_origin import differing_parts, is_made_from_older
from oceanfs.volume.acl import Acls
from oceanfs.volume.conflict import ConflictRecord, local_conflict_name
from oceanfs.volume.inode import Content, Ino, Inode, Link
from oceanfs.volume.layers import is_local
from oceanfs.volume.records import Records
from oceanfs.volume.saves import SAVE_WINDOW_NS
from oceanfs.volume.units.kinds import unit_opened_at
from oceanfs.volume.units.plain import PlainFile
from oceanfs.volume.units.repository import Repository
from oceanfs.volume.working import WorkingCopy
from oceanfs.workspace.view import SEVERAL_DEVICES, View
from oceanfs.workspace.view_steps import ArrivedFile, ViewStep

MAX_REMEMBERED_FILES = 20_000
"""Past this many files for one process, the one that it read longest ago is forgotten."""


class UnseenVersion(NamedTuple):
    """A version that a process is about to replace without having read it."""

    link: Link
    inode: Inode
    acls: Acls
    device: str
    since_ns: int


class _Outdated(NamedTuple):
    known: Content
    """The content that the process last read or wrote."""
    device: str
    """The device that changed the file last."""
    ino: Ino


@dataclass(slots=True)
class Reread:
    """Another device's version, which a process has opened either to use it or only to back it up."""

    unseen: UnseenVersion
    outdated: _Outdated
    is_backup: bool = False
    """Whether the process is certainly only copying the file, in order to save over it."""
    is_judged: bool = False

    def is_pending(self) -> bool:
        return not self.is_judged and time.time_ns() - self.unseen.since_ns <= SAVE_WINDOW_NS


@dataclass(slots=True)
class _Reader:
    read: dict[Link, int] = field(default_factory=dict)
    """For each name, how many steps the view had made when the process last read or wrote the file."""
    outdated: dict[Link, _Outdated] = field(default_factory=dict)
    """The files that another device has changed since."""
    vacated: UnseenVersion | None = None
    """The version that the process has deleted or moved aside, as the first half of a save."""
    rereads: dict[Link, Reread] = field(default_factory=dict)
    """The outdated files that the process has lately opened again, the latest last."""


class StaleSaves:
    """Remembers which files each process has read, and makes a conflict copy of what it overwrites unseen."""

    def __init__(self, working: WorkingCopy, view: View) -> None:
        self._working, self._view = working, view
        self._readers: dict[Process, _Reader] = {}

    def forget(self, process: Process) -> None:
        self._readers.pop(process, None)

    def note_read(self, process: Process, link: Link) -> None:
        reader = self._readers.get(process) or self._readers.setdefault(process, _Reader())
        if (reread := self.reread(process, link)) is not None and reread.is_backup:
            return
        with suppress(MissingBlock):
            if (outdated := self._outdated(reader, link)) and (unseen := self.unseen(process, link)):
                reader.rereads.pop(link, None)
                reader.rereads[link] = Reread(unseen, outdated)
                while reader.rereads and not reader.rereads[oldest := next(iter(reader.rereads))].is_pending():
                    del reader.rereads[oldest]
        self._note_known(reader, link)

    def note_write(self, process: Process | None, link: Link) -> None:
        """Records that a process knows what it wrote. One that has never read the file stays free to overwrite it."""
        if process in self._readers and link in self._readers[process].read:
            self._note_known(self._readers[process], link)

    def note_turn(self, process: Process | None, written: Container[Ino]) -> None:
        """Records that a process has taken the lock under which these files were written. It means to come after."""
        if process in self._readers:
            reader = self._readers[process]
            for link in [link for link, outdated in reader.outdated.items() if outdated.ino in written]:
                self._note_known(reader, link)
            reader.rereads = {link: each for link, each in reader.rereads.items() if each.outdated.ino not in written}

    def has_seen(self, process: Process | None, link: Link) -> bool:
        """Whether a process is known to be up to date with a file, through whichever of its descriptors."""
        reader = None if process is None else self._readers.get(process)
        return reader is not None and link in reader.read and self._outdated(reader, link) is None

    def note_creation(self, process: Process | None, link: Link) -> None:
        """Takes a new `NAME~` for an editor's backup. `NAME.bak` and `NAME.tmp` are made by other programs too."""
        if process not in self._readers or not link.name.endswith(b"~"):
            return
        reader = self._readers[process]
        for original, reread in reader.rereads.items():
            if original.name + b"~" == link.name and reread.is_pending():
                reader.outdated[original], reread.is_backup = reread.outdated, True

    def note_arrivals(self, step: ViewStep, arrivals: list[ArrivedFile]) -> None:
        for reader in self._readers.values():
            for arrival in arrivals:
                if reader.read.get(arrival.link, step.number) < step.number:
                    reader.outdated[arrival.link] = _after(reader.outdated.get(arrival.link), step, arrival)

    def reread(self, process: Process | None, link: Link) -> Reread | None:
        """Returns another device's version of this file, if the process first opened that a moment ago."""
        reread = self._readers[process].rereads.get(link) if process in self._readers else None
        return reread if reread and reread.is_pending() else None

    def note_saved(self, process: Process | None, reread: Reread | None) -> None:
        """Keeps the version that was read again, if the save that has just ended was not made from it."""
        if reread is None or not reread.is_pending():
            return
        shared, unseen = self._working.layers.shared, reread.unseen
        with suppress(MissingBlock):  # the save is done, and cannot be repeated after a fetch
            if (ino := shared.entry(*unseen.link)) is None or not shared[ino].is_file:
                return
            self._working.files.flush(ino)
            versions = reread.outdated.known, unseen.inode.content, shared[ino].content
            reread.is_judged = shared[ino].content.size_bytes > 0  # some programs empty it first, and open it again
            parts = differing_parts(shared.node_store, versions) if reread.is_judged else None
            if parts is not None and is_made_from_older(*parts):
                self.keep(process, unseen)

    def unseen(self, process: Process | None, link: Link) -> UnseenVersion | None:
        """Returns the file at this name, if the process read an earlier version that another device has replaced."""
        reader = None if process is None else self._readers.get(process)
        if reader is None or (outdated := self._outdated(reader, link)) is None:
            return None
        return version_at(self._working, link, outdated.device)

    def note_departure(self, process: Process | None, unseen: UnseenVersion | None) -> None:
        if process in self._readers and unseen is not None:
            self._readers[process].vacated = unseen

    def vacated(self, process: Process | None, link: Link) -> UnseenVersion | None:
        """Returns the unseen version that the process took from this name a moment ago, if any."""
        unseen = self._readers[process].vacated if process in self._readers else None
        return unseen if unseen and unseen.link == link and time.time_ns() - unseen.since_ns <= SAVE_WINDOW_NS else None

    def keep(self, process: Process | None, unseen: UnseenVersion | None) -> None:
        if process is None or unseen is None or not keep_as_conflict(self._working, unseen):
            return
        if (reader := self._readers.get(process)) is not None:  # a file's release may come after its writer's end
            reader.vacated = None
            reader.rereads.pop(unseen.link, None)
            self._note_known(reader, unseen.link)

    def give(
        self, other: "StaleSaves", twin_of: Callable[[Link], Link | None], there: Callable[[Process], Process | None]
    ) -> None:
        """Passes on what processes know of the files that another folder shows from now on, under their twin names."""
        for process, reader in self._readers.items():
            for link in list(reader.read):
                with suppress(MissingBlock):
                    if (twin := twin_of(link)) is None or (heir := there(process)) is None:
                        continue
                    outdated, known = self._outdated(reader, link), self._inode_at(link)
                    del reader.read[link]
                    reader.outdated.pop(link, None)
                    other._note_known(follower := other._readers.setdefault(heir, _Reader()), twin)
                    if (ino := other._working.layers.lookup(*twin)) is None:
                        continue
                    if outdated is not None:
                        follower.outdated[twin] = outdated._replace(ino=ino)
                    elif known is None or not known.reads_like(other._working.layers.inode(ino)):
                        follower.outdated[twin] = _Outdated(known.content if known else Content(), SEVERAL_DEVICES, ino)

    def _inode_at(self, link: Link) -> Inode | None:
        layers = self._working.layers
        return None if (ino := layers.lookup(*link)) is None else layers.inode(ino)

    def _note_known(self, reader: _Reader, link: Link) -> None:
        reader.outdated.pop(link, None)
        reader.read.pop(link, None)
        reader.read[link] = self._view.steps_made
        if len(reader.read) > MAX_REMEMBERED_FILES:
            del reader.read[oldest := next(iter(reader.read))]
            reader.outdated.pop(oldest, None)

    def _outdated(self, reader: _Reader, link: Link) -> _Outdated | None:
        """Tells whether a file has changed since it was read, counting the steps that are not yet announced too."""
        if (outdated := reader.outdated.get(link)) is None and (read_at := reader.read.get(link)) is not None:
            for step in self._view.steps:
                if step.number > read_at and (arrival := step.arrival_at(link)) is not None:
                    return _after(None, step, arrival)
        return outdated


def version_at(working: WorkingCopy, link: Link, device: str) -> UnseenVersion | None:
    """Returns the file at this name, which `device` wrote, if it is one that a stale save must not lose."""
    ino, shared = working.layers.lookup(*link), working.layers.shared
    if ino is None or is_local(ino) or not shared[ino].is_file or not _is_plain(shared, link):
        return None
    working.files.flush(ino)
    if not shared[ino].content.size_bytes:
        return None
    return UnseenVersion(link, shared[ino], Acls.of(shared, ino), device, time.time_ns())


def keep_as_conflict(working: WorkingCopy, unseen: UnseenVersion) -> bool:
    """Stores a version as a conflict copy of the file that now has its name, and returns whether there is one.

    The copy has no base, so that nothing merges it in unasked.
    """
    layers = working.layers
    if (original := layers.shared.entry(*unseen.link)) is None:
        return False
    (parent, name), copy = unseen.link, working.numbers.take()
    link = Link(parent, local_conflict_name(name, unseen.device, copy))
    conflict = ConflictRecord(layers.shared.lineage_of(original), name, link.name, unseen.device)
    with layers.change():
        layers.shared.put_inode(copy, unseen.inode._replace(links=0, lineage=0))
        unseen.acls.put(layers.shared, copy)
        layers.shared.link(copy, link, time.time_ns())
        layers.shared.set_conflict(copy, conflict)
    working.files.inode_cache.name_changed(link)
    return True


def _after(earlier: _Outdated | None, step: ViewStep, arrival: ArrivedFile) -> _Outdated:
    replaced = Content() if arrival.old is None else arrival.old.content
    return _Outdated(replaced if earlier is None else earlier.known, step.device, arrival.ino)


def _is_plain(records: Records, link: Link) -> bool:
    """Whether this is an ordinary file. Databases and git's own files have locks and checks of their own."""
    return isinstance(unit_opened_at(records, link), PlainFile) and Repository.at(records, link) is None
