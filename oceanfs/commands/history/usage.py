"""`usage`: says which paths take the space, in the present and in history."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import trio

from oceanfs.api.mount_table import encode_path
from oceanfs.api.usage import GetUsage, PathUsage, Usage
from oceanfs.blocks.names import Bguid, MissingBlock, name_in
from oceanfs.blocks.reachability import MarkSet
from oceanfs.blocks.store import Store
from oceanfs.btree.tree import Tree
from oceanfs.commands.handlers import Context, handles
from oceanfs.device import Device
from oceanfs.transfer.differences import step_of_changes
from oceanfs.transfer.subtree import NoSuchPath, SubtreeWalk, blocks_of
from oceanfs.volume.changes import snapshot_changes
from oceanfs.volume.describe import is_within
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import list_snapshots
from oceanfs.workspace.workspace import Workspace

MAX_LISTED = 20


@handles(GetUsage)
async def usage(context: Context, request: GetUsage) -> Usage:
    return await context.device.collector.paused.yielding(partial(_usage, context, request))


async def _usage(context: Context, request: GetUsage) -> Usage:
    device, path = context.device, encode_path(request.path)
    workspace = device.require_workspace() if path else device.workspace
    scale, present, history = _Scale(device.store), _Tally(path), _Tally(path)
    if workspace is None:
        present_bytes = await scale.weigh([device.ledger.tip.version.body.root.name])
    else:
        tree = (await workspace.fetcher.retrying(workspace.present)).tree
        present_bytes = await _weigh_present(workspace, tree, scale, present)
        await _weigh_history(device, tree, scale, history)
    await scale.weigh([*device.ledger.retained.roots_of(_versions(device)), *device.ledger.pending.roots()])
    if path and not (present.is_found or history.is_found):
        raise NoSuchPath(path, None)
    sizes = (present.total, history.total) if path else (present_bytes, scale.total - present_bytes)
    state = await trio.to_thread.run_sync(_state_sizes, context.state.path)
    return Usage(request.path, *sizes, state.total(), _largest(present.sizes), _largest(history.sizes), _largest(state))


class _Scale:
    """Weighs the blocks that are on this disk, each only the first time that it is reached."""

    def __init__(self, store: Store) -> None:
        self._catalog, self._marking = store.catalog, MarkSet(store, self._count)
        self.total = 0

    async def weigh(self, roots: list[Bguid]) -> int:
        before = self.total
        await self._marking.add(roots)
        return self.total - before

    async def weigh_file(self, records: Records, ino: Ino) -> int:
        """A small file has no block of its own, and weighs its length."""
        content, roots = records[ino].content, blocks_of(records, [ino])
        return (await self.weigh(roots) if roots else 0) + (0 if content.ref else content.stored_bytes)

    def _count(self, name: Bguid) -> None:
        if (place := self._catalog.place(name)) is not None:
            self.total += place.size_bytes


class _Tally:
    """Adds up bytes for each file below a path, and for each directory just below it."""

    def __init__(self, top: bytes) -> None:
        self.top, self.total, self.sizes, self.is_found = top, 0, Counter[bytes](), False

    def add(self, path: bytes, size_bytes: int) -> None:
        self.is_found = True
        self.total += size_bytes
        for each in {path, path[: path.find(b"/", len(self.top) + 1) + 1] or path}:
            self.sizes[each] += size_bytes


async def _weigh_present(workspace: Workspace, tree: Tree, scale: _Scale, tally: _Tally) -> int:
    """Returns the weight of the whole present, with its directories and the ignored paths, but not its snapshots."""
    records, retrying = Records(tree), workspace.fetcher.retrying
    if (top := await retrying(records.find, tally.top)) is not None:
        paths, tally.is_found = {top: tally.top}, True
        async for page in SubtreeWalk(records, top, workspace.fetcher):
            for visit in page:
                path = tally.top if visit.parent is None else os.path.join(paths[visit.parent], visit.name)
                if visit.inode.is_directory:
                    paths[visit.ino] = path
                else:
                    with suppress(MissingBlock):
                        tally.add(path, await scale.weigh_file(records, visit.ino))
    files = await retrying(tree.grafted, Tree(tree.node_store), b"", Ino(1).to_bytes(8))
    await scale.weigh([name_in(ref) for ref in (files.root, *workspace.working.layers.local.draft.refs()) if ref])
    return scale.total


async def _weigh_history(device: Device, present: Tree, scale: _Scale, tally: _Tally) -> None:
    """Goes back one state at a time, so that each costs only what differs from the one after it."""
    for newer, older in _steps_back(device, present):
        records, first = Records(older), 1
        with suppress(MissingBlock):  # A lazy device holds little of the past.
            while changes := step_of_changes(newer, older, first):
                for change in changes:
                    is_old_file = change.new is not None and not change.new.is_directory and change.content_changed
                    if is_old_file and is_within(path := records.path_of(change.ino), tally.top):
                        tally.add(path, await scale.weigh_file(records, change.ino))
                first = changes[-1].ino + 1
                await trio.lowlevel.checkpoint()
        await trio.lowlevel.checkpoint()


def _steps_back(device: Device, present: Tree) -> Iterator[tuple[Tree, Tree]]:
    """Yields each past state that is on this disk, after one that has been weighed and is much like it."""
    node_store, newer = present.node_store, present
    with suppress(MissingBlock):
        yield from [(present, past.tree) for past in list_snapshots(Records(present)).values()]
    roots = [each.body.after for each in reversed(device.ledger.pending.ready) if not each.body.guard]
    versions = map(device.ledger.chain.find, reversed(_versions(device)))
    for root in (*roots, *(device.ledger.retained.root_of(each) for each in versions if each)):
        if device.store.has(root.name):
            yield newer, (older := Tree.opened(node_store, root))
            with suppress(MissingBlock):
                yield from [
                    (older, Tree(node_store, each.new.ref)) for each in snapshot_changes(newer, older) if each.new
                ]
            newer = older


def _versions(device: Device) -> list[int]:
    """A full device also has the dropped versions that it spares for an absent writer."""
    return list(device.collector.spared_versions()) or list(
        device.ledger.retained.numbers(0, device.ledger.tip.number + 1)
    )


def _state_sizes(state: Path) -> Counter[bytes]:
    """Counts as `du` does, down to the second level."""
    sizes = Counter[bytes]()
    for directory, _, names in os.walk(state):
        for path in (Path(directory, name) for name in names):
            with suppress(FileNotFoundError):
                sizes[os.fsencode(Path(*path.relative_to(state).parts[:2]))] += path.lstat().st_blocks * 512
    return sizes


def _largest(sizes: Counter[bytes]) -> tuple[PathUsage, ...]:
    return tuple(PathUsage(os.fsdecode(path), size) for path, size in sizes.most_common(MAX_LISTED) if size)
