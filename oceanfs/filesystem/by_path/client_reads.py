"""Notices when a client is about to save over a version of a file that it has not read."""

import time
from typing import NamedTuple

from oceanfs.filesystem.stale_saves import MAX_REMEMBERED_FILES, UnseenVersion, version_at
from oceanfs.volume.editors import last_writer
from oceanfs.volume.evaluation import tag_of
from oceanfs.volume.inode import Inode, Link
from oceanfs.volume.saves import SAVE_WINDOW_NS, is_backup_name
from oceanfs.workspace.workspace import Workspace


class _Known(NamedTuple):
    tag: bytes
    vacated: UnseenVersion | None = None
    """The unseen version that the client has deleted or moved aside, as the first half of a save."""


class ClientReads:
    """The content that each client last read or wrote, of the files that it has read."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._known: dict[tuple[str, Link], _Known] = {}
        """The latest is last."""

    def note_read(self, client: str, link: Link, inode: Inode) -> None:
        self._remember(client, link, tag_of(inode))

    def note_move(self, client: str, old: Link, new: Link) -> None:
        """What a client has read of a file goes with it when the client renames it, unless to a backup."""
        if (known := self._known.get((client, old))) is not None and not is_backup_name(old.name, new.name):
            self._remember(client, new, known.tag)

    def _remember(self, client: str, link: Link, tag: bytes) -> None:
        self._known.pop((client, link), None)
        self._known[client, link] = _Known(tag)
        if len(self._known) > MAX_REMEMBERED_FILES:
            del self._known[next(iter(self._known))]

    def note_write(self, client: str, link: Link, inode: Inode) -> None:
        """A client that has never read the file stays free to overwrite it."""
        if (client, link) in self._known:
            self.note_read(client, link, inode)

    def note_departure(self, client: str, unseen: UnseenVersion | None) -> None:
        if unseen is not None and (known := self._known.get((client, unseen.link))) is not None:
            self._known[client, unseen.link] = known._replace(vacated=unseen)

    def vacated(self, client: str, link: Link) -> UnseenVersion | None:
        unseen = (known := self._known.get((client, link))) and known.vacated
        return unseen if unseen and time.time_ns() - unseen.since_ns <= SAVE_WINDOW_NS else None

    def unseen(self, client: str, link: Link, tag_at_start: bytes | None = None) -> UnseenVersion | None:
        """Returns the file at a name if it has changed since the client read it, or else since its upload began."""
        known, workspace = self._known.get((client, link)), self._workspace
        if (tag := tag_at_start if known is None else known.tag) is None:
            return None
        version = version_at(workspace.working, link, workspace.device_name)
        if version is None or tag_of(version.inode) == tag:
            return None
        return version._replace(device=last_writer(version.inode, workspace.device_names) or version.device)
