"""Reports how far long work has come. For a `sync` or a `pin`, that is read off the device's state."""

from collections.abc import Callable, Iterable
from functools import partial

from oceanfs.api.mount_table import encode_path
from oceanfs.api.progress import FollowProgress, LongTask, TaskProgress
from oceanfs.archiver.writer import kept_versions
from oceanfs.blocks.names import Bguid, Ref, SealedRoot, name_in
from oceanfs.btree.tree import Tree
from oceanfs.commands.actions.running import ActionProgress
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.upkeep.fsck import FsckProgress
from oceanfs.device import Device
from oceanfs.runtime.gauge import IDLE, Stage, report_progress
from oceanfs.runtime.remaining_work import MAX_ITEMS, RemainingWork, TooManyItems, yield_at_times
from oceanfs.transfer.subtree import SubtreeWalk
from oceanfs.volume.extents import extents_in
from oceanfs.volume.inode import MAX_FILE_BYTES, Content, ContentForm, Ino, Inode
from oceanfs.volume.keys import PREFIX_BYTES, KeyKind
from oceanfs.volume.records import Records
from oceanfs.workspace.workspace import Workspace

MAX_SURVEYED_VERSIONS = 1024
STEP_NODES = 32


@handles(FollowProgress)
async def follow_progress(context: Context, request: FollowProgress, caller: Caller[TaskProgress]) -> None:
    """Totals are worked out here, so work that nobody watches pays for none."""
    device = context.device
    catch_up = CatchUpStages(device, None if request.path is None else encode_path(request.path))
    collecting = device.collector.gauge
    archiving = device.archiver.repairer.gauge
    stages: dict[LongTask, Callable[[], Stage]] = {
        "sync": catch_up.stage,
        "pin": lambda: catch_up.files,
        "takeover": lambda: catch_up.files,
        "fsck": lambda: context.instance(FsckProgress).stage,
        "adopt": lambda: context.mount.gauge.stage,
        "action": lambda: context.instance(ActionProgress).stage,
        "gc": lambda: collecting.stage,
        "archive": lambda: archiving.stage,
        "offload": lambda: archiving.stage if collecting.stage is IDLE else collecting.stage,
    }

    async def report(stage: Stage, done: int, total: int | None) -> None:
        await caller.emit(TaskProgress(stage.title, stage.unit, done, total))

    await report_progress(stages[request.work], report)


class CatchUpStages:
    """Says which stage a `sync` or a `pin` is in, and how much content is still to come."""

    def __init__(self, device: Device, path: bytes | None) -> None:
        self._device, self._path = device, path
        has_key, traffic = device.workspace is not None, device.connection_handler.endpoint.traffic
        fetching = partial(Stage, unit="bytes", count=lambda: device.store.added_bytes)
        self.files = fetching("Fetching files", survey=self._files_left if has_key else None)
        self._history = fetching("Fetching history", survey=self._history_left if has_key else None)
        self._names, self._changes = fetching("Fetching the list of files"), fetching("Fetching changes")
        self._sending = Stage("Sending changes", "bytes", count=lambda: traffic.sent_bytes)
        self._alone, self._confirming = Stage("Waiting for a majority of voters"), Stage("Confirming")

    def stage(self) -> Stage:
        workspace, tip = self._device.workspace, self._device.ledger.tip.number
        if not self._device.peers.has_quorum():
            return self._alone
        if any(update.body.writer == self._device.id for update in self._device.ledger.pending):
            return self._sending
        if self._device.replicator.is_lazy and self._device.replicator.whole_versions <= tip:
            return self._names
        if self._path is not None or (workspace is not None and not workspace.pins.are_here):
            return self.files
        if not self._device.replicator.is_lazy and not self._device.replicator.is_complete:
            return self._history if self._device.replicator.held == tip else self.files
        return self._changes if self._device.fetcher.protected_roots() else self._confirming

    async def _files_left(self) -> RemainingWork:
        workspace = self._device.require_workspace()
        absent, records = _AbsentBlocks(workspace), Records(workspace.working.base)
        if self._path is not None:
            tops: Iterable[Ino | None] = [await workspace.fetcher.retrying(records.find, self._path)]
        elif self._device.replicator.is_lazy:
            tops = await workspace.fetcher.retrying(workspace.pins.tops, records)
        else:
            return await absent.in_versions([self._device.ledger.tip.version.body.root])
        for top in filter(None, tops):
            async for page in SubtreeWalk(records, top, workspace.fetcher):
                for visit in page:
                    absent.add_content(visit.inode.content)
        return await absent.remainder()

    async def _history_left(self) -> RemainingWork:
        ledger, first = self._device.ledger, self._device.replicator.whole_versions
        if ledger.tip.number - first > MAX_SURVEYED_VERSIONS:
            raise TooManyItems
        versions = kept_versions(ledger, first, ledger.tip.number + 1)
        return await _AbsentBlocks(self._device.require_workspace()).in_versions(
            map(self._device.ledger.retained.root_of, versions)
        )


class _AbsentBlocks:
    """Adds up the content that this device lacks, by its size as read, since its compressed size is unknown here.

    It fetches the nodes that it needs, which are due anyway, and skips what is whole. So it costs what is missing.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._node_store, self._fetcher = workspace.node_store, workspace.fetcher
        self._store = workspace.node_store.store
        self._sizes: dict[Bguid, int] = {}
        self._extent_roots: list[Ref] = []
        self._seen: set[Ref] = set()

    async def in_versions(self, roots: Iterable[SealedRoot]) -> RemainingWork:
        await self._visit_leaves([each.open(self._node_store.secret) for each in roots], self._add_inodes)
        return await self.remainder()

    def add_content(self, content: Content) -> None:
        if content.form == ContentForm.EXTENTS:
            self._extent_roots.append(content.ref)
        elif content.ref:
            self._add_block(content.ref, content.stored_bytes)

    async def remainder(self) -> RemainingWork:
        await self._visit_leaves(self._extent_roots, self._add_extents)
        return RemainingWork.of(self._sizes, partial(filter, self._store.has))

    def _add_inodes(self, leaf: Tree) -> None:
        for key, value in leaf.scan(b"", b"\xff" * PREFIX_BYTES):
            if value.ref and key[PREFIX_BYTES - 1] == KeyKind.INODE:
                self.add_content(Inode.from_value(value).content)

    def _add_extents(self, leaf: Tree) -> None:
        for extent in extents_in(leaf, 0, MAX_FILE_BYTES):
            self._add_block(extent.ref, extent.stop - extent.start)

    def _add_block(self, ref: Ref, size_bytes: int) -> None:
        if not self._store.has(name := name_in(ref)):
            self._sizes[name] = max(size_bytes, self._sizes.get(name, 0))
        if len(self._sizes) > MAX_ITEMS:
            raise TooManyItems

    async def _visit_leaves(self, roots: Iterable[Ref], take: Callable[[Tree], None]) -> None:
        level = set(filter(None, roots))
        while nodes := [ref for ref in level - self._seen if not self._store.is_whole(name_in(ref))]:
            self._seen.update(nodes)
            await self._fetcher.fetch_nodes(list(map(name_in, nodes)), urgent=False)
            level = set()
            for place, ref in enumerate(nodes, 1):
                if (node := await self._fetcher.retrying(self._node_store.load, ref)).level > 0:
                    level.update(node.refs)
                else:
                    take(Tree(self._node_store, ref))
                await yield_at_times(place, STEP_NODES)
