"""Copies a directory's present content from one volume to another, and nothing else of its volume.

A reference has its block's own key, so content crosses as the blocks that it is, and opens nothing but itself. The
tree's nodes are made anew, since they also hold other directories' records. The source may be a guest's work, so the
copy is made well formed whatever that is like.
"""

from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import trio

from oceanfs.blocks.names import Bguid, MissingBlock, Ref, name_in
from oceanfs.blocks.sealing import children_of
from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Edit, Tree
from oceanfs.encoding.records import encode
from oceanfs.errors import OceanError
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.volume.inode import ROOT, FsError, Ino, Inode, Link, own_directory
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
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
            if edits.setdefault(key, None) == value:
                del edits[key]
        start = page[-1][0] + b"\0"
        await trio.lowlevel.checkpoint()
    return [(key, edits[key]) for key in sorted(edits)]


async def written(base: Tree, edits: list[Edit], source: Workspace, target: Workspace) -> Tree:
    """Applies the edits to a tree of the target, having copied what they refer to. Its collector must be paused."""
    for start in range(0, len(edits), PAGE):
        page = edits[start : start + PAGE]
        await copy_blocks([value.ref for _, value in page if value and value.ref], source, target)
        base = await target.fetcher.retrying(base.edited, page)
        await trio.lowlevel.checkpoint()
    return base


async def copy_blocks(refs: list[Ref], source: Workspace, target: Workspace) -> None:
    ours, theirs = source.node_store.store, target.node_store.store
    wanted = [name for name in map(name_in, refs) if not theirs.is_whole(name)]
    with source.fetcher.protecting(wanted):
        if absent := [name for name in wanted if not ours.is_whole(name)]:
            await source.fetcher.make_whole(absent, urgent=True, may_give_up=False)
        for name in wanted:
            await _copy_below(name, source, target)


async def _copy_below(root: Bguid, source: Workspace, target: Workspace) -> None:
    """Stores children before their parents, so that each block is whole when it is stored."""
    ours, theirs = source.node_store.store, target.node_store.store
    stack: list[tuple[Bguid, bytes | None]] = [(root, None)]
    while stack:
        name, stored = stack.pop()
        if stored is not None:
            theirs.space.require(len(stored))
            if ours.space.kept_free_bytes and theirs.space.spare_bytes < 2 * theirs.space.low_bytes:
                raise OceanError("The disk has too little room for a second copy; free some, or delete files there.")
            theirs.add_block(name, stored)
            theirs.mark_whole([name])
            await trio.lowlevel.checkpoint()
        elif not theirs.is_whole(name):
            stored = await source.fetcher.retrying(ours.read_any_block, name)
            stack += [(name, stored), *((child, None) for child in children_of(stored))]


def copy_blocks_now(refs: list[Ref], source: Workspace, target: Workspace) -> None:
    """Does the same without yielding, for the few blocks that were written while `copy_blocks` ran."""
    ours, theirs = source.node_store.store, target.node_store.store
    for name in map(name_in, refs):
        with suppress(MissingBlock):  # What is damaged stays so.
            if not theirs.is_whole(name):
                stored = ours.read_any_block(name)
                copy_blocks_now([Ref(child) for child in children_of(stored)], source, target)
                theirs.add_block(name, stored)
