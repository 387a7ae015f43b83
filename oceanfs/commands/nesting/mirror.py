"""Copies a directory's present content from one volume to another, and nothing else of its volume.

The tree's nodes are made anew, since they also hold other directories' records. The source may be a guest's work, so
the copy is made well formed whatever that is like.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import trio

from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Edit, Tree
from oceanfs.commands.nesting.block_copy import copy_blocks, copy_content
from oceanfs.encoding.records import encode
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.volume.extents import agree_up_to
from oceanfs.volume.inode import ROOT, FsError, Ino, Inode, Link, own_directory
from oceanfs.volume.keys import VOLUME, KeyKind, key_for, split_key
from oceanfs.volume.names import check_name
from oceanfs.volume.records import Records
from oceanfs.workspace.workspace import Workspace

PAGE = 256
_PRESENT = Value(b"")
_TOP_LINK = Link(ROOT, b"shared")

Numbering = Callable[[Ino], Ino]
"""Gives the number that an inode of the source has in the copy."""
TreeContent = dict[bytes, Value]


class Mirror:
    """Lists the records of a tree with one directory's content. Unless `top` is numbered ROOT, it is in the root."""

    def __init__(self, source: Tree, top: Ino, number: Numbering, fetcher: Fetcher) -> None:
        self._source, self._top, self._number, self._retrying = Records(source), top, number, fetcher.retrying
        self._content: TreeContent = {}
        self._inodes: dict[Ino, Inode] = {}
        self._links, self._children, self._subdirectories = Counter[Ino](), Counter[Ino](), Counter[Ino]()

    async def content(self) -> TreeContent:
        top = await self._retrying(self._add_inode, self._top)
        if top != ROOT:
            self._inodes[ROOT] = own_directory(0)
            self._add_link(top, _TOP_LINK)
        directories = deque([self._top])
        while directories:
            directory, after = directories.popleft(), b""
            while page := await self._retrying(self._page, directory, after):
                for name, child in page:
                    directories += await self._retrying(self._add_entry, directory, name, child)
                after = page[-1][0]
                await trio.lowlevel.checkpoint()
        for count, (ino, inode) in enumerate(self._inodes.items()):
            counts = self._links[ino], self._children[ino], self._subdirectories[ino]
            counted = inode.with_counts(inode.mtime_ns, inode.ctime_ns, *counts)
            self._content[key_for(ino, KeyKind.INODE)] = counted.to_value()
            if count % PAGE == 0:
                await trio.lowlevel.checkpoint()
        return self._content

    def _page(self, directory: Ino, after: bytes) -> list[tuple[bytes, Ino]]:
        return list(islice(self._source.entries(directory, after), PAGE))

    def _add_entry(self, directory: Ino, name: bytes, child: Ino) -> list[Ino]:
        """Returns the child if it is a directory, whose entries have then to be added."""
        try:
            check_name(name)
        except FsError:
            return []
        inode, is_known = self._source.inode(child), self._number(child) in self._inodes
        if inode is None or (is_known and inode.is_directory):
            return []
        self._add_link(self._add_inode(child), Link(self._number(directory), name))
        return [child] if inode.is_directory else []

    def _add_inode(self, ino: Ino) -> Ino:
        """Leaves out the base of a conflict, which is the file's past."""
        source, number, added = self._source, self._number(ino), TreeContent()
        lineage = self._number(source.lineage_of(ino))
        for name, value in source.scan(ino, KeyKind.XATTR):
            added[key_for(number, KeyKind.XATTR, name)] = value
        if lineage != number:
            added[key_for(lineage, KeyKind.HEIR)] = Value(number.to_bytes(8))
        if ino != self._top and (conflict := source.conflict(ino)) is not None:
            conflict = replace(conflict, original=self._number(conflict.original), other_path=b"")
            added[key_for(number, KeyKind.CONFLICT)] = Value(encode(conflict))
            added[key_for(VOLUME, KeyKind.COPY, conflict.original.to_bytes(8) + number.to_bytes(8))] = _PRESENT
        inode = source[ino]._replace(lineage=lineage if lineage != number else 0)
        self._inodes[number] = inode
        self._content |= added
        return number

    def _add_link(self, ino: Ino, link: Link) -> None:
        self._content[key_for(link.parent, KeyKind.ENTRY, link.name)] = Value(ino.to_bytes(8))
        self._content[key_for(ino, KeyKind.LINK, link.parent.to_bytes(8) + link.name)] = _PRESENT
        self._links[ino] += 1
        self._children[link.parent] += 1
        self._subdirectories[link.parent] += self._inodes[ino].is_directory


async def edits_to_reach(content: TreeContent, base: Tree, fetcher: Fetcher) -> list[Edit]:
    """Lists in order the edits that give `base` this content."""
    edits: dict[bytes, Value | None] = dict(content)
    start = b""
    while page := await fetcher.retrying(lambda at: list(islice(base.scan(at, b"\xff"), PAGE)), start):
        for key, value in page:
            if (wanted := edits.setdefault(key, None)) == value or _is_copy(key, wanted, value):
                del edits[key]
        start = page[-1][0] + b"\0"
        await trio.lowlevel.checkpoint()
    return [(key, edits[key]) for key in sorted(edits)]


def _is_copy(key: bytes, wanted: Value | None, present: Value) -> bool:
    """Whether two inodes differ only in their content's reference, as when some of that was sealed anew."""
    return wanted is not None and wanted.data == present.data and split_key(key)[1] == KeyKind.INODE


async def written(base: Tree, edits: list[Edit], source: Workspace, target: Workspace) -> Tree:
    """Applies the edits to a tree of the target, having copied what they refer to. Its collector must be paused."""
    for start in range(0, len(edits), PAGE):
        page = [(key, await _copied(key, value, base, source, target)) for key, value in edits[start : start + PAGE]]
        base = await target.fetcher.retrying(base.edited, page)
        await trio.lowlevel.checkpoint()
    return base


async def _copied(key: bytes, value: Value | None, base: Tree, source: Workspace, target: Workspace) -> Value | None:
    """A file whose bytes are as in the base keeps the base's content, or a merge would take it for changed."""
    if value is None or not value.ref:
        return value
    if split_key(key)[1] != KeyKind.INODE:
        await copy_blocks([value.ref], source, target)
        return value
    inode, retrying = Inode.from_value(value), target.fetcher.retrying
    content = await copy_content(inode.content, source, target)
    if (present := await retrying(base.get, key)) is not None:
        old = Inode.from_value(present).content
        is_stored_alike = old[:-1] == content[:-1]
        if is_stored_alike and await retrying(agree_up_to, base.node_store, old, content, old.size_bytes):
            content = old
    return inode._replace(content=content).to_value()
