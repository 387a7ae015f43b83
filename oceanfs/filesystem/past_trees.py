"""Serves what is under `.snapshots`."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.btree.tree import Tree
from oceanfs.filesystem.nodes import PastNode, PastRoot, SnapshotsNode, Virtual
from oceanfs.history.chain import MissingVersion
from oceanfs.screening.git_files import GitFiles
from oceanfs.volume.inode import Content, FsError, Ino, Inode
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import PastState, find_snapshot, list_snapshots
from oceanfs.volume.when import BadWhen, check_snapshot_name, moment_text
from oceanfs.workspace.workspace import Workspace

LISTED_VERSIONS = 20
BY_TIME = b"@times"
"""The directory in `.snapshots` that lists states by time, for Samba. No snapshot can have this name."""
_DATED = "%Y-%m-%dT%H.%M.%SZ"
"""SMB clients could not browse a name with a colon, nor one in Samba's default format, which they take for a token."""


def _dated_name(second: int) -> bytes:
    return datetime.fromtimestamp(second, UTC).strftime(_DATED).encode()


def _second_in(name: bytes) -> int | None:
    try:
        second = int(datetime.strptime(name.decode(), _DATED).replace(tzinfo=UTC).timestamp())
    except ValueError:
        return None
    return second if second >= 0 and _dated_name(second) == name else None


def when_of(state: PastRoot) -> str:
    """Returns the WHEN by which a state was reached."""
    above, _, name = state.spelling.rpartition(b"/")
    second = _second_in(name) if above == BY_TIME else None
    return os.fsdecode(name) if second is None else moment_text(second * 10**9)


class PastTrees:
    """Looks up and lists past states as directories, and makes and deletes snapshots for `mkdir` and `rmdir`."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._layers = workspace, workspace.working.layers
        self._last = Records(workspace.working.base)
        self._dated_names: list[bytes] = []
        """As chosen when a listing by time last began. One listing takes several requests."""

    def records(self, node: PastNode) -> Records:
        if self._last.draft.base.root != node.state.root:
            self._last = Records(Tree(self._workspace.node_store, node.state.root))
        return self._last

    def screened(self, node: Ino | Virtual) -> tuple[GitFiles, Ino]:
        """Returns the state in which the screen is to judge a node, and its inode there."""
        screen = self._workspace.screen
        if isinstance(node, PastNode):
            return screen.files_in(self.records(node), node.state.top), node.ino
        return screen.present, node if isinstance(node, int) else node.directory

    def inode(self, node: Virtual) -> Inode:
        if isinstance(node, SnapshotsNode):
            directory = self._layers.inode(node.directory)
            return directory._replace(mode=directory.mode & ~stat.S_ISVTX, links=1, subdirectories=0)
        inode = self.records(node)[node.ino]
        return inode._replace(links=1, mtime_ns=node.state.time_ns) if node.ino == node.state.top else inode

    def lookup(self, parent: Virtual, name: bytes) -> Virtual | None:
        if isinstance(parent, PastNode):
            ino = self.records(parent).entry(parent.ino, name)
            return None if ino is None else PastNode(parent.state, ino)
        if parent.is_by_time:
            return self._dated(parent.directory, name)
        if name == BY_TIME:
            return SnapshotsNode(parent.directory, is_by_time=True)
        try:
            return self._top_in(parent.directory, name, self._workspace.state_at(os.fsdecode(name)))
        except BadWhen:
            return None

    def is_kept(self, state: PastRoot) -> bool:
        """Whether a state can still be reached as it once was."""
        above, _, name = state.spelling.rpartition(b"/")
        top = self.lookup(SnapshotsNode(state.directory, is_by_time=above == BY_TIME), name)
        return isinstance(top, PastNode) and top.state.root == state.root

    def is_sure_to_last(self, home: Ino | Virtual, content: Content) -> bool:
        """Whether a file's content is here, or other devices will keep it until a copy made now has committed.

        They keep the present for this device, but may drop a deleted file, or an old version while it is away.
        """
        store = self._workspace.node_store.store
        if not (content.ref and store.has_gaps) or store.is_whole(name_in(content.ref)):
            return True
        if isinstance(home, PastNode):
            return self._workspace.fetcher.has_sources and self.is_kept(home.state)
        return isinstance(home, int) and not self._layers.is_orphan(home)

    def entries(self, parent: Virtual, after: bytes) -> Iterator[tuple[bytes, Virtual]]:
        if isinstance(parent, SnapshotsNode):
            return self.listing(parent, after)
        return ((name, PastNode(parent.state, ino)) for name, ino in self.records(parent).entries(parent.ino, after))

    def listing(self, parent: SnapshotsNode, after: bytes = b"") -> Iterator[tuple[bytes, PastNode]]:
        """Yields the listed states that have this directory, in order of name."""
        find: Callable[[bytes], PastNode | None]
        if parent.is_by_time:
            if not after:
                self._dated_names = list(map(_dated_name, self._workspace.dated_states.seconds()))
            names, find = self._dated_names, partial(self._dated, parent.directory)
        else:
            states = self._latest()
            names, find = sorted(states), lambda name: self._top_in(parent.directory, name, states[name])
        tops = ((name, self._listed(find, name)) for name in names if name > after)
        return ((name, node) for name, node in tops if node is not None)

    def _latest(self) -> dict[bytes, PastState]:
        """Returns the snapshots and the latest versions."""
        timeline, states = self._workspace.timeline, list_snapshots(self._layers.shared)
        number: int | None = self._workspace.newest_version + 1
        for _ in range(LISTED_VERSIONS):
            if not number or (number := timeline.retained.at_or_before(number - 1)) is None:
                break
            with suppress(MissingVersion):
                states[b"%d" % number] = timeline.version(number)
        return states

    def create(self, parent: Virtual, name: bytes) -> PastNode:
        if isinstance(parent, PastNode) or parent.is_by_time:
            raise FsError(errno.EROFS)
        try:
            check_snapshot_name(os.fsdecode(name))
        except BadWhen:
            raise FsError(errno.EINVAL) from None
        if find_snapshot(self._layers.shared, name) is not None:
            raise FsError(errno.EEXIST)
        if parent.directory not in self._layers.shared:
            raise FsError(errno.EPERM)  # an ignored directory has no history
        node = self._top_in(parent.directory, name, self._workspace.create_snapshot(os.fsdecode(name)))
        assert node is not None
        return node

    def delete(self, parent: Virtual, name: bytes) -> None:
        if isinstance(parent, PastNode) or parent.is_by_time or find_snapshot(self._layers.shared, name) is None:
            raise FsError(errno.EROFS)
        self._workspace.delete_snapshot(os.fsdecode(name))

    def _dated(self, directory: Ino, name: bytes) -> PastNode | None:
        past = None if (second := _second_in(name)) is None else self._workspace.dated_states.at(second)
        return None if past is None else self._top_in(directory, BY_TIME + b"/" + name, past)

    def _listed(self, find: Callable[[bytes], PastNode | None], name: bytes) -> PastNode | None:
        """Skips a state that is not here if there is nobody to fetch from, so that it does not hide the others."""
        try:
            return find(name)
        except MissingVersion:
            return None
        except MissingBlock:
            if self._workspace.fetcher.has_sources:
                raise
            return None

    def _top_in(self, directory: Ino, spelling: bytes, past: PastState) -> PastNode | None:
        """Finds the same directory in a past state, wherever it was, or else the one that then had its path."""
        records, top = Records(past.tree), directory
        if top not in records:
            path = b"/".join(link.name for link in reversed(list(self._layers.ancestry(directory))))
            found = records.find(path) if path else None
            if found is None or not records[found].is_directory:
                return None
            top = found
        return PastNode(PastRoot(directory, spelling, past.tree.root, top, past.time_ns), top)
