"""Reads the nodes of one folder, in the present and under `.snapshots`, for a path that may lead through several."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from types import TracebackType
from typing import Self

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.nodes import PastNode, SnapshotsNode, Virtual
from oceanfs.filesystem.past_trees import PastTrees
from oceanfs.screening.attributes import as_directory
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import ROOT, Content, Ino, Inode
from oceanfs.volume.records import Records
from oceanfs.volume.units.plain import is_log_name
from oceanfs.workspace.workspace import Workspace

AnyNode = Ino | Virtual

NOT_RUNNING = "That is in a shared directory whose folder is not running; see `oceanfs-ctl status`."


class MissingInFolder(MissingBlock):
    """A missing block, with the folder whose devices can supply it."""

    def __init__(self, missing: MissingBlock, workspace: Workspace) -> None:
        super().__init__(missing.name, missing.soon)
        self.workspace = workspace


class FolderNodes(ABC):
    """One folder's trees. As a context manager, it marks each block that is found missing as this folder's."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace, self.past = workspace, PastTrees(workspace)
        self._working, self._layers = workspace.working, workspace.working.layers

    @abstractmethod
    def is_covered(self, directory: Ino) -> bool:
        """Whether a directory's own content is hidden, because it is shared."""

    @abstractmethod
    def nested_at(self, directory: Ino) -> "FolderNodes | None":
        """Returns the folder that is shown in a covered directory's place, unless it is not running."""

    @abstractmethod
    def has_guests(self, directory: Ino) -> bool:
        """Whether a directory is shared, even if this device does not cover it yet."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if isinstance(error, MissingBlock) and not isinstance(error, MissingInFolder):
            raise MissingInFolder(error, self.workspace) from None

    def lookup(self, directory: AnyNode, name: bytes) -> AnyNode | None:
        with self:
            if isinstance(directory, int):
                return self._layers.lookup(directory, name)
            return self.past.lookup(directory, name)

    def entries(self, directory: AnyNode, after: bytes) -> Iterator[tuple[bytes, AnyNode]]:
        with self:
            if isinstance(directory, int):
                yield from self._layers.entries(directory, after)
            else:
                yield from self.past.entries(directory, after)

    def inode(self, node: AnyNode) -> Inode:
        with self:
            inode = self._working.stat(node) if isinstance(node, int) else self.past.inode(node)
            return as_directory(inode) if node == ROOT else inode

    def readable(self, node: AnyNode | None, inode: Inode) -> Content:
        """Returns the content that the screen lets be read. Git may be run on a copy, or on a client's mount."""
        with self:
            if node is None or not (self.workspace.screen.is_on and inode.is_file):
                return inode.content
            return self.workspace.screen.shown_content(*self.past.screened(node), inode)

    def whole_file(self, ino: Ino, name: bytes) -> Inode:
        """Returns a file with all that was written to it, unless a program is in the middle of rewriting it."""
        with self:
            files = self._working.files
            if (whole := files.in_progress.last_whole(ino)) is not None and not is_log_name(name):
                return whole
            files.flush(ino)
            return self._working.stat(ino)

    def read(self, content: Content, offset: int, size_bytes: int) -> bytes:
        with self:
            return read_content(self.workspace.node_store, content, offset, size_bytes)

    def xattr(self, node: AnyNode, name: bytes) -> bytes | None:
        with self:
            records, ino = self._home(node)
            return records.xattr(ino, name)

    def xattrs(self, node: AnyNode) -> dict[bytes, bytes | None]:
        with self:
            records, ino = self._home(node)
            return {name: records.xattr(ino, name) for name in records.xattr_names(ino)}

    def _home(self, node: AnyNode) -> tuple[Records, Ino]:
        if isinstance(node, PastNode):
            return self.past.records(node), node.ino
        ino = node.directory if isinstance(node, SnapshotsNode) else node
        return self._layers.tree_of(ino), ino
