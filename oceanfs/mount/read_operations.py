"""Handles the requests that change nothing, in the present and under `.snapshots` alike."""

import errno
import math
import os
import stat
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, RequestContext

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.nodes import NodeTable, PastNode, PastRoot, SnapshotsNode, Virtual
from oceanfs.filesystem.past_trees import PastTrees, when_of
from oceanfs.filesystem.programs import FileHandle, ProgramTracker
from oceanfs.filesystem.stalled_reads import StalledReads
from oceanfs.filesystem.xattrs import CAPABILITIES, check_xattr_name, is_listed
from oceanfs.mount.raw_requests import TAKEN_NODE, RawRequests
from oceanfs.mount.replies import Postponed, attributes, fuse_error, handler
from oceanfs.screening.git_files import GitFiles
from oceanfs.volume.acl import shown_xattr
from oceanfs.volume.extents import read_content
from oceanfs.volume.files import APPEND, OVERWRITE
from oceanfs.volume.inode import MAX_NAME_BYTES, ROOT, SNAPSHOTS, Content, FsError, Ino, Inode, Link, Owner
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import PastState
from oceanfs.workspace.workspace import Workspace

_DOTS = (b".", b"..")
_MAX_STALE_NAMES = 4096
"""A listing that goes back to its start forgets its offsets if it has this many more names than the directory."""
_READ_DIRECT = 1 << 1
"""The kernel's `FUSE_READ_LOCKOWNER`, which is set on a read unless that fills the page cache."""


@dataclass(slots=True)
class _Listing:
    node: int
    served: list[bytes] = field(default_factory=list)
    """The names sent so far. An offset resumes after one of them, so changes neither skip nor repeat others."""
    offsets: dict[bytes, int] = field(default_factory=dict)
    """The offset that follows each of those names. It stays the same, so that `seekdir` may go back and forth."""


class ReadOperations(pyfuse3.Operations):
    """The handlers that only read, and the state that all handlers share."""

    supports_dot_lookup = False
    enable_acl = True

    def __init__(self, workspace: Workspace, nodes: NodeTable, owner: Owner, raw: RawRequests) -> None:
        self.fetcher, self.foreground = workspace.fetcher, workspace.foreground
        self._workspace, self._nodes, self._owner = workspace, nodes, owner
        self._working, self._layers = workspace.working, workspace.working.layers
        self._past, self._screen = PastTrees(workspace), workspace.screen
        self.programs = ProgramTracker(workspace)
        self._stalled = StalledReads(workspace, nodes)
        self._files: dict[int, FileHandle] = {}
        self._appenders: set[int] = set()
        """The handles that were opened to append. Their reads and writes bypass the page cache, but mappings do not."""
        self._listings: dict[int, _Listing] = {}
        self.initialised = trio.Event()
        self.raw = raw
        self.nested: dict[Ino, ReadOperations] = {}

    @property
    def handles(self) -> Mapping[int, FileHandle]:
        return self._files

    def init(self) -> None:
        self.initialised.set()

    @handler
    def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        if len(name) > MAX_NAME_BYTES:
            raise FsError(errno.ENAMETOOLONG)
        virtual = self._nodes.virtual.get(parent)
        found: Ino | Virtual | None
        if virtual is not None:
            found = self._past.lookup(virtual, name)
            if found is None and isinstance(virtual, SnapshotsNode):
                raise FsError(errno.ENOENT)  # The kernel must not cache this miss: the state may exist in a moment.
        elif name == SNAPSHOTS:
            found = SnapshotsNode(self._nodes.ino(parent))
        else:
            found = self._layers.lookup(self._nodes.ino(parent), name)
            if found is not None:
                self._layers.retried_calls.note_lookup(found)
        if found is None or not self._admits(parent, name, found):
            return EntryAttributes()  # Inode 0 caches a miss.
        return self._entry_in(parent, name, found)

    async def forget(self, forgotten: Sequence[tuple[int, int]]) -> None:
        if forgotten[0][0] == TAKEN_NODE:
            await self.raw.serve()
            return
        for node, lookups in forgotten:
            try:
                if (ino := self._nodes.forget(node, lookups)) is not None:
                    self._screen.present.forget(ino)
                    self._working.free_if_unused(ino)
            except Exception as error:
                fuse_error("forget", error)  # only logged: there is no reply, so even a FUSEError would end the mount

    @handler
    def getattr(self, node: int, ctx: RequestContext) -> EntryAttributes:
        return attributes(node, self._inode(node), self._owner)

    @handler
    def readlink(self, node: int, ctx: RequestContext) -> bytes:
        return read_content(self._workspace.node_store, self._screened_content(node), 0, 1 << 16)

    @handler
    def read(self, fh: int, offset: int, size_bytes: int) -> bytes:
        node, node_store = self._files[fh].node, self._workspace.node_store
        if fh in self._appenders and self.raw.transfer.fh == fh and not self.raw.transfer.transfer_flags & _READ_DIRECT:
            self._let_overwrite(self._files[fh])  # This is the only sign that it has been mapped.
        if node_store.store.has_gaps:
            self._files[fh].read_ahead.note(node_store, self.fetcher, self._inode(node).content, offset, size_bytes)
        if node in self._nodes.virtual:
            return read_content(node_store, self._screened_content(node), offset, size_bytes)
        if self._files[fh].is_screened:
            if offset == 0:
                self.programs.note_read(self._files[fh], self._nodes.ino(node))
            return read_content(node_store, self._screened_content(node), offset, size_bytes)
        try:
            data = self._working.files.read(ino := self._nodes.ino(node), offset, size_bytes)
        except MissingBlock as missing:
            if self._files[fh].is_direct:
                raise
            raise Postponed(partial(self._stalled.fetch, missing, self._files[fh], offset, size_bytes)) from None
        self._files[fh].stalled_s = math.inf
        if offset == 0:
            self.programs.note_read(self._files[fh], ino)
        return data

    @handler
    def opendir(self, node: int, ctx: RequestContext) -> int:
        self._inode(node)
        if self._nodes.is_root(node):
            self.programs.note_root_listed(ctx.pid)
        self._listings[fh := next(self._nodes.shared.handle_numbers)] = _Listing(node)
        self._nodes.shared.handles[fh] = self._nodes
        return fh

    @handler
    def readdir(self, fh: int, offset: int, token: pyfuse3.ReaddirToken) -> None:
        listing = self._listings[fh]
        surplus = len(listing.served) - _MAX_STALE_NAMES
        if offset == 0 and surplus > 0 and surplus > self._inode(listing.node).children:
            listing = self._listings[fh] = _Listing(listing.node)
        dots = (listing.node, self._parent(listing.node)) if offset < len(_DOTS) else ()
        for place in range(offset, len(dots)):  # the kernel takes only their numbers, and counts no lookup
            dot = EntryAttributes()
            dot.st_ino, dot.st_mode = dots[place], stat.S_IFDIR
            pyfuse3.readdir_reply(token, _DOTS[place], dot, place + 1)
        if offset > len(_DOTS) + len(listing.served):
            return
        after = listing.served[offset - len(_DOTS) - 1] if offset > len(_DOTS) else b""
        has_replied = offset < len(_DOTS)
        try:
            for name, child in self._children(listing.node, after):
                if not self._admits(listing.node, name, child):
                    continue
                entry = self._entry_in(listing.node, name, child)
                if name not in listing.offsets:
                    listing.served.append(name)
                    listing.offsets[name] = len(_DOTS) + len(listing.served)
                if not pyfuse3.readdir_reply(token, name, entry, listing.offsets[name]):
                    self._nodes.shared.counter_of(entry.st_ino).forget(entry.st_ino, 1)
                    return
                has_replied = True
        except MissingBlock:
            if not has_replied:  # otherwise the kernel asks for the rest, and that request fetches it
                raise

    @handler
    def releasedir(self, fh: int) -> None:
        del self._listings[fh], self._nodes.shared.handles[fh]

    @handler
    def getxattr(self, node: int, name: bytes, ctx: RequestContext) -> bytes:
        check_xattr_name(name)
        if name == CAPABILITIES:
            self._stalled.note_privilege_check(node)
        records, ino = self._home(node)
        value = records.xattr(ino, name) if self._screen.shows_xattr(name) else None
        if value is None:
            raise pyfuse3.FUSEError(errno.ENODATA)  # the quickest way out: the kernel asks before every write
        return shown_xattr(name, value, self._inode(node).mode, self._owner)

    @handler
    def listxattr(self, node: int, ctx: RequestContext) -> list[bytes]:
        records, ino = self._home(node)
        return [
            name for name in records.xattr_names(ino) if is_listed(name, ctx.uid) and self._screen.shows_xattr(name)
        ]

    @handler
    def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        raise Postponed(self._statfs, is_final=True)

    async def _statfs(self) -> pyfuse3.StatvfsData:
        """History that would give way counts as free, or a program that checks first would refuse a save that fits."""
        store, reply = self._workspace.node_store.store, pyfuse3.StatvfsData()
        freeable_bytes, disk = await self._workspace.freeable_bytes(), os.statvfs(store.directory)
        freeable = freeable_bytes // disk.f_frsize
        usable = max(min(store.space.spare_bytes // disk.f_frsize, disk.f_bavail) + freeable, 0)
        free = min(disk.f_bfree + freeable, disk.f_blocks)  # on a filesystem that compresses, it could be more
        reply.f_bsize, reply.f_frsize, reply.f_namemax = disk.f_bsize, disk.f_frsize, MAX_NAME_BYTES
        reply.f_blocks, reply.f_bfree, reply.f_bavail = disk.f_blocks, free, min(usable, free)
        reply.f_files, reply.f_ffree, reply.f_favail = disk.f_blocks, free, min(usable, free)  # only space limits
        return reply

    def _let_overwrite(self, handle: FileHandle) -> None:
        """Counts an appending handle as one that may write anywhere, under which no other device's change may come."""
        if handle.access is APPEND:
            self._working.files.opened(ino := self._nodes.ino(handle.node), OVERWRITE)
            self._working.files.closed(ino, APPEND)
            handle.access = OVERWRITE

    def _inode(self, node: int) -> Inode:
        return self._shown(self._nodes.virtual.get(node) or self._nodes.ino(node))

    def _shown(self, found: Ino | Virtual) -> Inode:
        inode = self._working.stat(found) if isinstance(found, int) else self._past.inode(found)
        return self._screen.shown_inode(*self._past.screened(found), inode) if self._screen.is_on else inode

    def _stored(self, node: int) -> tuple[GitFiles, Ino, Inode]:
        """Returns a file as the screen is to judge it."""
        if (virtual := self._nodes.virtual.get(node)) is not None:
            return *self._past.screened(virtual), self._past.inode(virtual)
        self._working.files.flush(ino := self._nodes.ino(node))
        return self._screen.present, ino, self._layers.inode(ino)

    def _screened_content(self, node: int) -> Content:
        return self._screen.shown_content(*self._stored(node)) if self._screen.is_on else self._inode(node).content

    def _admits(self, parent: int, name: bytes, found: Ino | Virtual) -> bool:
        above = self._nodes.virtual.get(parent)
        if not self._screen.is_on or isinstance(above, SnapshotsNode) or isinstance(found, SnapshotsNode):
            return True
        files, ino = self._past.screened(found)
        return self._screen.admits(files, Link(self._nodes.ino(parent) if above is None else above.ino, name), ino)

    def _home(self, node: int) -> tuple[Records, Ino]:
        """Finds a node's xattrs. `.snapshots` has those of its directory, since it has the mode, and needs the ACL."""
        virtual = self._nodes.virtual.get(node)
        if isinstance(virtual, PastNode):
            return self._past.records(virtual), virtual.ino
        ino = self._nodes.ino(node) if virtual is None else virtual.directory
        return self._layers.tree_of(ino), ino

    def _entry_in(self, parent: int, name: bytes, found: Ino | Virtual) -> EntryAttributes:
        if isinstance(found, PastNode) and (nested := self.nested.get(found.ino)) is not None:
            past = PastState(self._past.records(found).draft.base, found.state.time_ns, None)
            if (beside := nested.entry_beside(past, when_of(found.state), b"%d" % parent)) is not None:
                return beside
        entry = self._entry(found)
        if self._nodes.is_lent(entry.st_ino):
            entry.attr_timeout = 0
        if isinstance(found, PastNode) and stat.S_ISDIR(entry.st_mode):
            self._nodes.note_past_directory(entry.st_ino, parent, name)
        return entry

    def entry_beside(self, outer: PastState, when: str, place: bytes) -> EntryAttributes | None:
        """Returns this nested folder's root as it was at a state of its parent. Each `place` has a node of its own."""
        with self._workspace.own_blocks():
            if (found := self._workspace.state_beside(outer, when)) is None:
                return None
            spelling, past = place + b"/" + found[0].encode(), found[1]
            return self._entry(PastNode(PastRoot(ROOT, spelling, past.tree.root, ROOT, past.time_ns), ROOT))

    def _entry(self, found: Ino | Virtual) -> EntryAttributes:
        """Returns the attributes of what was found. It counts a lookup, but only after all that could fail."""
        inode = self._shown(found)
        if isinstance(found, int):
            return attributes(self._nodes.remember(found), inode, self._owner)
        entry = attributes(self._nodes.remember_virtual(found), inode, self._owner)
        if isinstance(found, PastNode) and found.ino == found.state.top:
            entry.entry_timeout = (
                0  # A name can be deleted, a time can come to mean another version, and any be purged.
            )
        return entry

    def _children(self, node: int, after: bytes) -> Iterator[tuple[bytes, Ino | Virtual]]:
        virtual = self._nodes.virtual.get(node)
        if virtual is None:
            return self._layers.entries(self._nodes.ino(node), after)
        return self._past.entries(virtual, after)

    def _parent(self, node: int) -> int:
        if node in self._nodes.virtual:
            return node
        link = next(self._layers.ancestry(self._nodes.ino(node)), None)
        return node if link is None else next(iter(self._nodes.nodes_of(link.parent)), link.parent)
