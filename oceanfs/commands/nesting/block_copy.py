"""Copies content from one volume's store to another's.

A reference has its block's own key, so a block can cross as it is, and opens nothing but itself. But a file may show
only a slice of a block, whose other bytes are its past or another file's. Such a slice is sealed anew.
"""

from contextlib import suppress
from itertools import islice

import trio

from oceanfs.blocks.names import Bguid, MissingBlock, Ref, name_in
from oceanfs.blocks.sealing import children_of
from oceanfs.btree.tree import Tree
from oceanfs.errors import OceanError
from oceanfs.volume.extents import Extent, extents_in
from oceanfs.volume.inode import Content, ContentForm
from oceanfs.workspace.workspace import Workspace

PAGE_EXTENTS = 256


async def copy_content(content: Content, source: Workspace, target: Workspace) -> Content:
    """Returns the content as the target then has it, with no byte that the file does not show."""
    if not content.ref:
        return content
    with source.fetcher.protecting([name := name_in(content.ref)]):
        if not source.node_store.store.is_whole(name):
            await source.fetcher.make_whole([name], urgent=True, may_give_up=False)
        if content.form != ContentForm.EXTENTS:
            return content._replace(
                ref=(await _copy_slice(Extent(0, content.size_bytes, content.ref), source, target)).ref
            )
        old, new, is_alike, at = Tree(source.node_store, content.ref), Tree(target.node_store), True, 0
        while page := await source.fetcher.retrying(_extents_from, old, at, content.size_bytes):
            copied = [await _copy_slice(extent, source, target) for extent in page]
            new = new.edited([(extent.key, extent.value) for extent in copied])
            is_alike, at = is_alike and copied == page, page[-1].stop
        if not is_alike:
            return content._replace(ref=new.root)
        await _copy_below(name, source, target)
        return content


def _extents_from(tree: Tree, start: int, stop: int) -> list[Extent]:
    return list(islice(extents_in(tree, start, stop), PAGE_EXTENTS))


async def _copy_slice(extent: Extent, source: Workspace, target: Workspace) -> Extent:
    if not target.node_store.store.is_whole(name_in(extent.ref)):
        plain = await source.fetcher.retrying(source.node_store.keyed_store.read, extent.ref)
        if len(shown := plain[extent.skip : extent.skip + extent.stop - extent.start]) < len(plain):
            _require_room(len(shown), source, target)
            await trio.lowlevel.checkpoint()
            return Extent(extent.start, extent.stop, target.node_store.keyed_store.write(shown))
        await _copy_below(name_in(extent.ref), source, target)
    return extent


def _require_room(size_bytes: int, source: Workspace, target: Workspace) -> None:
    ours, theirs = source.node_store.store.space, target.node_store.store.space
    theirs.require(size_bytes)
    if ours.kept_free_bytes and theirs.spare_bytes < 2 * theirs.low_bytes:
        raise OceanError("The disk has too little room for a second copy; free some, or delete files there.")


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
            _require_room(len(stored), source, target)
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
