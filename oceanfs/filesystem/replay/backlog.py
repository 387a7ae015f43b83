"""Holds the changes that are shown but not yet replayed, one batch for each step of the view."""

import stat
from collections import deque
from dataclasses import dataclass, field

from oceanfs.filesystem.nodes import NodeTable
from oceanfs.filesystem.replay.plan import RemoteChange
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.files import Files
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import Records
from oceanfs.workspace.view import View
from oceanfs.workspace.view_steps import ViewStep

MAX_CHANGES = 300_000
"""Further changes are not replayed. Those in directories that the kernel does not hold may take only half of this."""
MAX_KEPT_CLOSED_FILES = 256
"""A file that the kernel holds and nobody has open may still have an `O_PATH` descriptor, but seldom does."""


@dataclass(eq=False, slots=True)
class ChangeBatch:
    """The changes of one step of the view."""

    number: int
    changes: dict[Ino, RemoteChange] = field(default_factory=dict)
    places: dict[Ino, Link] = field(default_factory=dict)
    """Where each removed directory, and each inode whose path must follow a move, still is as far as watchers know."""
    kept: set[Link] = field(default_factory=set)
    """The old names that the kernel has not been told to drop, since a replayed move is about to take each along."""
    dropped: int = 0
    announced_s: float | None = None
    """When the kernel had been told of it all. Until then, it may not be replayed."""


class Backlog:
    """The batches in order, and the names that programs here have changed since."""

    def __init__(self, view: View, nodes: NodeTable, files: Files, *, is_read_only: bool) -> None:
        self._view, self._nodes, self._files, self._is_read_only = view, nodes, files, is_read_only
        self.batches: deque[ChangeBatch] = deque()
        self.size = 0
        self._changed_here: dict[Link, int] = {}
        """For each such name, how many steps the view had made by then."""

    @property
    def is_waiting(self) -> bool:
        """Whether any change is shown and not yet replayed."""
        return bool(self.batches or self._view.steps)

    def add(self, step: ViewStep, changes: list[InodeChange]) -> set[Link]:
        """Queues some of a step's changes, and returns the names that must not be invalidated on their account."""
        if not self.batches:
            self._changed_here = {link: made for link, made in self._changed_here.items() if made >= step.number}
        if not self.batches or self.batches[-1].number != step.number:
            self.batches.append(ChangeBatch(step.number))
        batch, old, holds = self.batches[-1], Records(step.old), self._nodes.holds
        spared: set[Link] = set()
        for change in changes:
            if change.ino not in batch.changes and (remote := RemoteChange.of(change)) is not None:
                self._add(batch, remote)
            spared.update(link for link in change.unlinked if link in batch.kept)
        # A name that changes hands is also in the change of the inode that loses it, which may come later.
        taken = {link for change in changes for link in change.linked if holds(link.parent) and old.entry(*link)}
        return spared | taken.difference(link for change in changes for link in change.unlinked)

    def finish(self, batch: ChangeBatch) -> None:
        self.batches.remove(batch)
        self.size -= len(batch.changes)

    def place_of(self, ino: Ino) -> Link | None:
        return next((batch.places[ino] for batch in self.batches if ino in batch.places), None)

    def note_local_change(self, link: Link) -> None:
        """Notes that watchers have had a real event for this name, which is newer than any that is waiting."""
        if len(self._changed_here) >= MAX_CHANGES:
            self._changed_here.clear()
        self._changed_here[link] = self._view.steps_made

    def is_overtaken(self, link: Link, batch: ChangeBatch) -> bool:
        return self._changed_here.get(link, 0) >= batch.number

    def is_kept(self, link: Link) -> bool:
        return bool(self.batches) and link in self.batches[-1].kept

    def _add(self, batch: ChangeBatch, change: RemoteChange) -> None:
        holds, is_directory = self._nodes.holds, change.kind == stat.S_IFDIR
        is_followed = bool(change.moved_from) and holds(change.ino)
        if is_followed and not is_directory and change.ino not in self._files.open:
            is_followed = len(batch.kept) < MAX_KEPT_CLOSED_FILES
        if self._is_read_only and not (is_followed and is_directory):
            return
        if self.size >= MAX_CHANGES // 2:
            is_near = holds(change.ino) or any(holds(link.parent) for link in (*change.unlinked, *change.linked))
            if self.size >= MAX_CHANGES or not is_near:
                batch.dropped += 1
                return
        batch.changes[change.ino] = change
        self.size += 1
        if self._is_read_only:
            return
        if is_followed or (is_directory and change.unlinked and not change.linked):
            batch.places[change.ino] = change.unlinked[0]
        if is_followed:  # Directories that a merge has folded have several nodes, and a move would reach only one.
            batch.kept.update(link for link in change.moved_from if len(self._nodes.nodes_of(link.parent)) == 1)
