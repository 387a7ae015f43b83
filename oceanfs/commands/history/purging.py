"""`purge`: rewrites the old versions and the snapshots without one path, and has every device take those instead."""

import os
from collections.abc import AsyncIterator, Iterable

import trio

from oceanfs.api.mount_table import encode_path
from oceanfs.api.purge import ForecastPurge, Purged, PurgePath
from oceanfs.blocks.names import Ref, SealedRoot
from oceanfs.btree.tree import Tree
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.motions import COMMIT_WAIT_S, until_committed
from oceanfs.device import Device
from oceanfs.errors import NotFound, OceanError
from oceanfs.history.motion import NewPurge
from oceanfs.history.purge import write_index
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.describe import is_within
from oceanfs.volume.excision import Excision
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.inode import Ino
from oceanfs.volume.merge_log import forget_merges
from oceanfs.volume.nesting_marks import find_mark
from oceanfs.volume.purge_marks import add_marks
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import list_snapshots, replace_snapshot


@handles(ForecastPurge)
async def forecast_purge(context: Context, request: ForecastPurge) -> Purged:
    await context.device.fetcher.retrying(_refuse_if_base, context.device, encode_path(request.path))

    async def survey() -> Purged:
        return await (await _Purge.begin(context.device, encode_path(request.path))).survey()

    return await context.device.collector.paused.yielding(survey)


@handles(PurgePath)
async def purge_path(context: Context, request: PurgePath) -> Purged:
    device = context.device
    await device.fetcher.retrying(_refuse_if_base, device, encode_path(request.path))
    with device.collector.paused(), device.store.space.collecting():
        purge = await _Purge.begin(device, encode_path(request.path))
        purged = await purge.survey()
        below = await purge.commit_snapshots()
        action = NewPurge(below, await purge.rewrite_versions(below), len(device.ledger.roster.purges))
        await until_committed(device, device.motions.move(action), "The purge is filed, and takes effect")
        with trio.move_on_after(COMMIT_WAIT_S):
            await device.changed.until(lambda: device.ledger.retained.purges.below >= below)
    return purged


def _refuse_if_base(device: Device, path: bytes) -> None:
    mark = find_mark(device.require_workspace().working.base, device.ledger.tip.volume)
    if device.parent is not None and mark is not None and mark.base.root and Records(mark.base).find(path):
        raise OceanError(
            "That is also kept as it was when shared, until all your devices have switched to the shared directory; "
            "bring the others online or revoke them, and run this again."
        )


class _Purge:
    """One purge, on a device that has all the history that it keeps."""

    def __init__(self, device: Device, path: bytes) -> None:
        self._device, self._ledger, self._path = device, device.ledger, path
        self._workspace, self._retrying = device.require_workspace(), device.fetcher.retrying
        self._present = Records(self._workspace.working.base)
        self._excision = Excision(path, self._present)
        self._snapshots: dict[Ref, Tree] = {}
        """Each snapshot's tree, as it is to be."""

    @classmethod
    async def begin(cls, device: Device, path: bytes) -> "_Purge":
        _check(device, path)
        await _until_committed(device)
        return cls(device, path)

    async def survey(self) -> Purged:
        """Finds what to cut out, and cuts it from drafts in order to say just what will go."""
        excision, retrying, present, retained = self._excision, self._retrying, self._present, self._ledger.retained
        if await retrying(_has_conflict, present, self._path):
            raise OceanError(f"{quoted(self._path)} has a conflict; settle it with `oceanfs-ctl resolve` first.")
        in_snapshots, names, versions = dict[Ref, set[bytes]](), set[bytes](), 0
        for ref in await self._follow_trail():
            in_snapshots[ref] = await retrying(self._paths_cut, Tree(present.node_store, ref), excision.doomed)
        async for _, tree, candidates in self._with_candidates(self._ledger.tip.number):
            names |= (paths := await retrying(self._paths_cut, tree, candidates))
            versions += bool(paths)
        if not (names := names.union(*in_snapshots.values())):
            raise NotFound(f"No old version or snapshot has {quoted(self._path)}; see `oceanfs-ctl log`.")
        snapshots = await retrying(list_snapshots, present)
        return Purged(
            versions,
            tuple(os.fsdecode(name) for name, past in snapshots.items() if in_snapshots.get(past.tree.root)),
            tuple(os.fsdecode(each) for each in sorted(names) if os.path.dirname(each) not in names),
            is_present=await retrying(present.find, self._path) is not None,
            drops_below=retained.lacks_below if retained.lacks_below > retained.agreed_floor else 0,
            is_deferred=not self._ledger.roster.is_admin(self._device.id),
        )

    async def commit_snapshots(self) -> int:
        """Rewrites the snapshots as they are now, and returns the first version that has them so."""
        layers = self._workspace.working.layers

        def rewrite() -> None:
            with layers.change():
                self._cut_snapshots(layers.shared, ordinal := len(self._ledger.roster.purges) + 1)
                add_marks(layers.shared, ordinal, self._excision.places)
                forget_merges(layers.shared)

        await self._retrying(rewrite)
        await _until_committed(self._device)
        return self._ledger.tip.number

    async def rewrite_versions(self, below: int) -> Ref:
        """Returns the purge's index."""
        node_store, substitutes = self._present.node_store, dict[int, SealedRoot | None]()
        async for number, tree, candidates in self._with_candidates(below):
            cut = await self._retrying(self._cut, tree, candidates)
            substitutes[number] = None if cut.root == tree.root else SealedRoot.of(cut.root, node_store.secret)
        return write_index(node_store.keyed_store.write, substitutes)

    async def _follow_trail(self) -> set[Ref]:
        """Notes each version, and each snapshot by way of the first version that had it. Returns the snapshots."""
        later, trail, retrying = self._present, FollowedPath(self._path), self._retrying
        first_in: dict[Ref, tuple[Tree, FollowedPath]] = {}
        async for _, tree in self._versions_back(self._ledger.tip.number + 1):
            later, trail = Records(tree), await retrying(trail.earlier, later, Records(tree))
            await retrying(self._excision.note, later, trail)
            first_in |= {past.tree.root: (tree, trail) for past in (await retrying(list_snapshots, later)).values()}
        for ref, (tree, trail) in first_in.items():
            snapshot = Records(Tree(tree.node_store, ref))
            await retrying(self._excision.note, snapshot, await retrying(trail.earlier, Records(tree), snapshot))
        return set(first_in)

    def _paths_cut(self, tree: Tree, candidates: Iterable[Ino]) -> set[bytes]:
        return self._excision.cut(Records(tree), candidates)

    def _cut(self, tree: Tree, candidates: Iterable[Ino]) -> Tree:
        self._excision.cut(state := Records(tree), candidates)
        self._cut_snapshots(state)
        return state.draft.tree()

    def _cut_snapshots(self, state: Records, purges: int | None = None) -> None:
        for name, past in list_snapshots(state).items():
            if past.tree.root not in self._snapshots:
                self._snapshots[past.tree.root] = self._cut(past.tree, self._excision.doomed)
            replace_snapshot(state, name, self._snapshots[past.tree.root], purges)

    async def _with_candidates(self, below: int) -> AsyncIterator[tuple[int, Tree, set[Ino]]]:
        """Adds to each version the doomed inodes that it has. Only those that differ from the next are looked for."""
        doomed, later = self._excision.doomed, None
        candidates = set(doomed)

        async def take(changes: list[InodeChange]) -> None:
            candidates.update(each.ino for each in changes if each.ino in doomed)

        async for number, tree in self._versions_back(below):
            if later is not None:
                await visit_changes(later, tree, self._device.fetcher, take)
            candidates &= await self._retrying(_those_in, Records(later := tree), candidates)
            yield number, tree, candidates

    async def _versions_back(self, below: int) -> AsyncIterator[tuple[int, Tree]]:
        retained = self._ledger.retained
        for number in reversed(list(retained.numbers(0, below))):
            yield number, Tree.opened(self._present.node_store, retained.root_of(self._ledger.chain.version(number)))
            await trio.lowlevel.checkpoint()


def _check(device: Device, path: bytes) -> None:
    device.require_workspace().publisher.check_may_write()
    device.require_live()
    ledger, retained = device.ledger, device.ledger.retained
    if not path:
        raise OceanError("That is the whole volume; name a path in it, or run `oceanfs-ctl retention --drop-history`.")
    if device.replicator.is_lazy:
        raise OceanError("This device is lazy, and has too little of the history; purge on one that is not.")
    if not device.can_commit:
        raise OceanError("Purging takes a majority of voters; connect to them and try again.")
    if retained.purges.outstanding:
        raise OceanError("An earlier purge has not taken effect here yet; see `oceanfs-ctl status`.")
    if retained.lacks_below > retained.agreed_floor:
        no_fuller = {device.id, *(each.id for each in device.peers.all() if each.lacks_below >= retained.lacks_below)}
        others = (each for each in ledger.roster.members if each.role.may_write and not each.lazy)
        if names := " or ".join(each.name for each in others if each.id not in no_fuller):
            raise OceanError(
                f"This device lacks old versions, which purging here would drop on all; run it on {names}."
            )


async def _until_committed(device: Device) -> None:
    """Waits until what was written here has committed, and this device shows it and holds all before it."""
    workspace, ledger = device.require_workspace(), device.ledger
    await workspace.publisher.publish_durably()
    last = workspace.publisher.last_update
    with trio.move_on_after(COMMIT_WAIT_S):
        await device.changed.until(lambda: last is None or last not in ledger.pending)
        newest = ledger.tip.number
        await device.changed.until(lambda: device.replicator.whole_versions > newest)
        await workspace.view.catch_up()
        return
    raise OceanError("This device is not in step with the others yet; run `oceanfs-ctl sync`, and try again.")


def _has_conflict(present: Records, path: bytes) -> bool:
    """A conflict copy keeps the state that both sides began from."""
    listed = ((copy, present.conflict(copy)) for copy in present.conflicted() if present.base(copy) is not None)
    files = {
        each
        for copy, record in listed
        if record and record.copy_name
        for each in (copy, present.current_of(record.original))
    }
    return any(is_within(present.path_of(ino), path) for ino in files if ino is not None)


def _those_in(state: Records, inodes: set[Ino]) -> set[Ino]:
    return {ino for ino in inodes if ino in state}
