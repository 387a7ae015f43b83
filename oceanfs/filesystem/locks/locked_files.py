"""Gives each locked file the keys by which every device knows it: its inode's number, and its path.

Neither would do alone. Two devices that make one lock file at the same moment get different numbers, and a file may be
renamed while it is locked. So two locks are on one file if either key is the same.
"""

from contextlib import suppress

from blake3 import blake3

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.locks.table import LockedFile, LockTable
from oceanfs.filesystem.nodes import NodeTable
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import is_local
from oceanfs.volume.units.repository import Repository
from oceanfs.workspace.workspace import Workspace

_PATH_HASH_BYTES = 16


class LockedFiles:
    """The files that a front end's programs have locked, with their keys kept up to date in the table."""

    def __init__(self, workspace: Workspace, nodes: NodeTable, table: LockTable) -> None:
        """All front ends share the `table`, so that their locks exclude each other."""
        self._working, self._view, self._nodes = workspace.working, workspace.view, nodes
        self.table = table
        self._files: dict[tuple[int, bool], LockedFile] = {}
        self._keyed_at: object = None
        self.fcntl_count = 0

    def __len__(self) -> int:
        return len(self._files)

    def get(self, node: int, *, is_flock: bool) -> LockedFile | None:
        return self._files.get((node, is_flock))

    def ino_of(self, file: LockedFile) -> Ino | None:
        """Returns the file's inode, or None for a file of the past."""
        return None if file.node in self._nodes.virtual else self._working.named(self._nodes.ino(file.node))

    def use(self, node: int, handle: int, opened_as: Link | None, *, is_flock: bool) -> LockedFile:
        if (file := self._files.get((node, is_flock))) is None:
            self._find_keys(file := LockedFile(node, is_flock, opened_as))
            self._files[node, is_flock] = file
            self.fcntl_count += not is_flock
        file.handles.add(handle)
        self.update(file.keys)
        return file

    def note_release(self, file: LockedFile, handle: int) -> None:
        file.handles.discard(handle)
        if not file.handles:
            self.table.set_keys(self._files.pop((file.node, file.is_flock)), ())
            self.fcntl_count -= not file.is_flock

    def close(self) -> None:
        """Takes all of this front end's locks out of the table."""
        while self._files:
            self.table.drop(self._files.popitem()[1])
        self.fcntl_count = 0

    def update(self, keys: tuple[bytes, ...]) -> None:
        """Brings up to date all keys if anything may have moved, and otherwise those of deleted files with these."""
        situation, is_orphan = (self._view.steps_made, self._working.names.moves), self._working.layers.is_orphan
        if situation == self._keyed_at:
            own = (file for file in self.table.files(keys[1:]) if self._files.get((file.node, file.is_flock)) is file)
            stale = [file for file in own if is_orphan(self._nodes.ino(file.node))]
        else:
            stale, self._keyed_at = list(self._files.values()), situation
        for file in stale:
            with suppress(MissingBlock):  # The keys that it has are then the best that are known.
                self._find_keys(file)

    def _find_keys(self, file: LockedFile) -> None:
        space, ino = b"flock" if file.is_flock else b"fcntl", self.ino_of(file)
        link = None if ino is None else self._link_of(ino, file)
        keys = [space + (ino or file.node).to_bytes(8)]
        if link is not None:
            keys.append(space + blake3(self._working.layers.shared.path_at(link)).digest(_PATH_HASH_BYTES))
        file.is_local = ino is None or (is_local(ino) and link is None)
        self.table.set_keys(file, tuple(keys))

    def _link_of(self, ino: Ino, file: LockedFile) -> Link | None:
        """A file that became a conflict copy while it was open is still, to its program, the file of the old name.

        It stays so whatever later merges make of the copy, which may be a copy of it, or nothing.
        """
        if is_local(ino) and file.stands_for is None:
            return self._link_in_repository(ino)
        shared, opened_as = self._working.layers.shared, file.opened_as
        if file.stands_for is not None and file.stands_for.parent in shared:
            return file.stands_for
        link, conflict = shared.first_link(ino), shared.conflict(ino)
        if link and opened_as and conflict and conflict.copy_name == link.name != opened_as.name:
            link = file.stands_for = Link(link.parent, opened_as.name)
        return link

    def _link_in_repository(self, ino: Ino) -> Link | None:
        """Each device has its own `.git/NAME.lock`. Unless the user has it ignored, a lock on it is for them all."""
        layers = self._working.layers
        if (link := layers.local.first_link(ino)) is None or not Repository.stays_local(layers, link):
            return None
        scope = None if is_local(link.parent) else self._working.names.scope_of(link.parent)
        return link if scope is not None and scope.excluding(link.name, is_directory=False) is None else None
