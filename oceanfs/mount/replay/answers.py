"""Answers the helper's requests from the current script. Nothing here changes the volume.

The kernel may cache an answer only if it is true. Anything invented expires at once, so another program that meets it
asks again, and gets the truth. A request that the script does not expect is refused.
"""

import errno
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, RequestContext, SetattrFields

from oceanfs.filesystem.nodes import NodeTable
from oceanfs.filesystem.replay.script import Script, ScriptWriter
from oceanfs.filesystem.xattrs import CAPABILITIES
from oceanfs.mount.replies import attributes, handler
from oceanfs.runtime.foreground import Foreground
from oceanfs.volume.acl import ACCESS_ACL, Acl, has_access_acl, shown_xattr
from oceanfs.volume.inode import MOUNTING_USER, FsError, Ino, Inode, Link, Owner
from oceanfs.workspace.workspace import Workspace

REFUSED = errno.EAGAIN
"""The kernel draws no conclusion from this error, as it would from ENOENT, EEXIST or ENOSYS."""
HANDLE = 0
"""The handle of every file that the helper opens. No other has this number, so closing it does nothing."""
LOAN_S = 2.0
"""For this long after the helper was lent rights, a request may come that the kernel let through because of them."""


class ScriptedAnswers:
    """The handlers for the helper's requests."""

    def __init__(
        self, workspace: Workspace, nodes: NodeTable, writer: ScriptWriter, owner: Owner, token: int, *, is_strict: bool
    ) -> None:
        self.fetcher, self.foreground = workspace.fetcher, Foreground()  # Bulk work need not give way to a replay.
        self._layers, self._nodes, self._writer = workspace.working.layers, nodes, writer
        self._owner, self._token, self._is_strict = owner, token, is_strict
        self._screen = workspace.screen
        self._groups = {owner.gid, *os.getgroups()}
        self.script: Script | None = None
        self.script_ended = trio.Event()
        self.contested: set[bytes] = set()
        """The names that the script invents. If the kernel cached the truth of one, it would not ask for the helper."""
        self.loans: dict[int, float] = {}
        """The nodes that the helper was lately shown as owning, each with the time of that."""

    @contextmanager
    def following(self, script: Script) -> Iterator[None]:
        self.script, self.script_ended = script, trio.Event()
        self.contested.update(link.name for link in script.invented)
        try:
            yield
        finally:
            self.script = None
            self.contested.clear()
            self.script_ended.set()

    def is_on_loan(self, node: int) -> bool:
        """Whether the mounting user may not write this node, though the kernel may just have thought so."""
        for each in [each for each, lent_s in self.loans.items() if lent_s < time.monotonic() - LOAN_S]:
            del self.loans[each]
        if node not in self.loans or (inode := self._writer.inode(ino := self._nodes.ino(node))) is None:
            return False
        return self._permits(ino, inode, _rights_to_change(inode)) is False

    def is_owned(self, node: int) -> bool:
        inode = self._writer.inode(self._nodes.ino(node))
        return inode is not None and self._owner.shown_uid(inode) == self._owner.uid

    @handler
    def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        link, script = self._link(parent, name), self.script
        found = true = self._layers.lookup(*link)
        if script is not None and link in script.invented:
            is_on_the_way = link not in (script.step.source, script.step.target)
            if is_on_the_way or self._writer.may_invent(link, script.batch):
                found = script.invented[link]
                script.looked_up.add(link)
        if found is None:
            raise pyfuse3.FUSEError(errno.ENOENT)
        entry = self._entry(found, is_true=found == true)
        if name in self.contested:
            entry.entry_timeout = 0
        return entry

    @handler
    def getattr(self, node: int, ctx: RequestContext) -> EntryAttributes:
        return self._attributes(node, self._nodes.ino(node))

    @handler
    def getxattr(self, node: int, name: bytes, ctx: RequestContext) -> bytes:
        """Hides capabilities, which the kernel would try to remove, and lends rights through an ACL."""
        ino, script = self._nodes.ino(node), self.script
        if name == ACCESS_ACL and script is not None and script.lends_rights and ino in script.kinds:
            # The kernel does not cache an ACL that was invalidated while it was asking, so only this call sees it.
            # Invalidating attributes takes no lock that a request could hold.
            pyfuse3.invalidate_inode(node, attr_only=True)
            return Acl.granting_all_to(self._owner.uid).encode()
        value = None if name == CAPABILITIES else self._layers.tree_of(ino).xattr(ino, name)
        if value is None:
            raise pyfuse3.FUSEError(errno.ENODATA)
        return shown_xattr(name, value, self._layers.inode(ino).mode, self._owner)

    @handler
    def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        reply = pyfuse3.StatvfsData()
        reply.f_files = self._token
        return reply

    @handler
    def mkdir(self, parent: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        return self._make("mkdir", self._link(parent, name))

    @handler
    def mknod(self, parent: int, name: bytes, mode: int, rdev: int, ctx: RequestContext) -> EntryAttributes:
        return self._make("mkfifo", self._link(parent, name))

    @handler
    def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        return FileInfo(fh=HANDLE, keep_cache=True), self._make("create", self._link(parent, name))

    @handler
    def open(self, node: int, flags: int, ctx: RequestContext) -> FileInfo:
        self._edit(node, "write")
        return FileInfo(fh=HANDLE, keep_cache=True)

    @handler
    def setattr(
        self, node: int, given: EntryAttributes, fields: SetattrFields, fh: int | None, ctx: RequestContext
    ) -> EntryAttributes:
        script = self._edit(node, "write", "create", "touch")
        entry = self._attributes(node, self._nodes.ino(node))
        entry.attr_timeout = 0  # The kernel takes this reply even if the inode has been invalidated meanwhile.
        script.is_done = True
        return entry

    @handler
    def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        self._accept("unlink", self._link(parent, name), None).is_done = True

    @handler
    def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        script = self._accept("rmdir", self._link(parent, name), None)
        script.is_done = True
        if script.doomed is not None:  # The kernel never uses this node again, even if a merge brings the inode back.
            self._nodes.relocate(script.doomed, self._nodes.spare_ino())

    @handler
    def rename(
        self, old_parent: int, old_name: bytes, new_parent: int, new_name: bytes, flags: int, ctx: RequestContext
    ) -> None:
        self._accept("rename", self._link(old_parent, old_name), self._link(new_parent, new_name)).is_done = True

    def _accept(self, call: str, source: Link | None, target: Link | None) -> Script:
        script = self.script
        if script is None or script.call[0] != call or (script.step.source, script.step.target) != (source, target):
            raise FsError(REFUSED)
        if not self._writer.may_succeed(script):
            raise FsError(REFUSED)
        return script

    def _make(self, call: str, link: Link) -> EntryAttributes:
        script = self._accept(call, None, link)
        assert script.subject is not None
        entry = self._entry(script.subject, is_true=self._layers.lookup(*link) == script.subject)
        entry.attr_timeout, script.is_done = 0, True
        return entry

    def _edit(self, node: int, *calls: str) -> Script:
        if self.script is None or self.script.call[0] not in calls or self._nodes.ino(node) != self.script.subject:
            raise FsError(REFUSED)
        return self.script

    def _entry(self, ino: Ino, *, is_true: bool) -> EntryAttributes:
        """Counts a lookup, but only after all that could fail."""
        inode = self._inode(ino)
        entry = self._reply(self._nodes.remember(ino), ino, inode)
        if self._is_strict or not is_true:
            entry.entry_timeout = 0
        if self._nodes.is_lent(entry.st_ino):
            entry.attr_timeout = 0
        return entry

    def _attributes(self, node: int, ino: Ino) -> EntryAttributes:
        return self._reply(node, ino, self._inode(ino))

    def _inode(self, ino: Ino) -> tuple[Inode, bool]:
        """Returns an inode as the helper is to see it, and whether that is how it is."""
        if (inode := self._writer.inode(ino)) is not None:
            inode = self._screen.shown_inode(self._screen.present, ino, inode)
        is_cast = self.script is not None and ino in self.script.kinds
        if inode is not None:
            return (inode._replace(links=1), False) if is_cast and not inode.links else (inode, True)
        if self.script is None or not is_cast:
            raise FsError(errno.ESTALE)
        return Inode(self.script.kinds[ino] | stat.S_IRWXU, MOUNTING_USER, MOUNTING_USER, 0, 0, 0, links=1), False

    def _reply(self, node: int, ino: Ino, shown: tuple[Inode, bool]) -> EntryAttributes:
        inode, is_true = shown
        if rights := self._rights_to_lend(ino, inode):
            inode, is_true = inode._replace(mode=inode.mode | rights << 6, uid=MOUNTING_USER), False
            self.loans[node] = time.monotonic()
        entry = attributes(node, inode, self._owner)
        if self._is_strict or not is_true:
            entry.attr_timeout = 0
        return entry

    def _rights_to_lend(self, ino: Ino, inode: Inode) -> int:
        """Returns the rights that the helper must be shown as this inode's owner, since no ACL can give them."""
        script = self.script
        if script is None or not script.lends_rights or ino not in script.kinds:
            return 0
        is_changed, is_own = script.changes(ino), self._owner.shown_uid(inode) == self._owner.uid
        rights = _rights_to_change(inode) if is_changed else os.X_OK * inode.is_directory
        if is_changed and inode.mode & stat.S_ISVTX and inode.is_directory and not is_own:
            return rights
        # The kernel consults an ACL for all but the owner, unless the mode has no group bits.
        return 0 if (not is_own and inode.mode & stat.S_IRWXG) or self._permits(ino, inode, rights) else rights

    def _permits(self, ino: Ino, inode: Inode, rights: int) -> bool | None:
        """Whether the mounting user has these rights, or None if an ACL decides."""
        if self._owner.shown_uid(inode) == self._owner.uid:
            return inode.mode >> 6 & rights == rights
        if has_access_acl(self._layers.tree_of(ino), ino):
            return None
        return inode.mode >> (3 if self._owner.shown_gid(inode) in self._groups else 0) & rights == rights

    def _link(self, parent: int, name: bytes) -> Link:
        return Link(self._nodes.ino(parent), name)


def _rights_to_change(inode: Inode) -> int:
    return os.W_OK | os.X_OK if inode.is_directory else os.W_OK
