"""Notices when git has written an index that may list files which are still local."""

from collections.abc import Callable

from oceanfs.volume.in_progress import RunningCommand, WorkInProgress
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.units.repository import Repository


class UnreadIndexes:
    """The git directories whose new index is still to be read. Each repository is held back until it has been."""

    def __init__(self, layers: Layers, in_progress: WorkInProgress, wake: Callable[[], None]) -> None:
        self._layers, self._in_progress, self._wake = layers, in_progress, wake
        self.changes: dict[Ino, int] = {}
        """For each directory, how often its index has changed since it was last read."""

    def note(self, link: Link, now_ns: int) -> None:
        if (repository := Repository.at(self._layers.shared, link)) is None:
            return
        if link.parent not in self.changes:
            command = RunningCommand(repository, link.parent, now_ns, lambda: link.parent in self.changes)
            self._in_progress.commands.append(command)
        self.changes[link.parent] = self.changes.get(link.parent, 0) + 1
        self._wake()

    def note_read(self, directory: Ino, changes: int) -> None:
        """Marks an index as read, unless it has changed again since its count was `changes`."""
        if self.changes[directory] == changes:
            del self.changes[directory]
            self._in_progress.end_commands()
