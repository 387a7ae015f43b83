"""`purge`: rewrites the old versions and the snapshots without one path, and has every device take those instead."""

import os
from collections.abc import AsyncIterator
from dataclasses import dataclass

import trio

from oceanfs.api.mount_table import encode_path
from oceanfs.api.purge import ForecastPurge, Purged, PurgePath
from oceanfs.blocks.names import Ref, SealedRoot
from oceanfs.btree.tree import Tree
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.motions import COMMIT_WAIT_S, until_committed
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import NewPurge
from oceanfs.history.purge import write_index
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.describe import is_within
from oceanfs.volume.excision import Excision, replace_snapshot, snapshot_values
from oceanfs.volume.followed_path import FollowedPath
from oceanfs.volume.inode import Ino
from oceanfs.volume.merge_log import forget_merges
from oceanfs.volume.records import Records


@handles(ForecastPurge)
async def forecast_purge(context: Context, request: ForecastPurge) -> Purged:
    with context.device.collector.paused():
        return await (await _Purge.begin(context.device, encode_path(request.path))).survey()


@handles(PurgePath)
async def purge_path(context: Context, request: PurgePath) -> Purged:
    device = context.device
    with device.collector.paused(), device.store.space.collecting():
        purge = await _Purge.begin(device, encode_path(request.path))
        purged = await purge.survey()
        below = await purge.commit_snapshots()
        action = NewPurge(below, await purge.rewrite_versions(below), len(device.ledger.roster.purges))
        await until_committed(device, device.motions.move(action), "The purge is filed, and takes effect")
        with trio.move_on_after(COMMIT_WAIT_S):
            await device.changed.until(lambda: device.ledger.retained.purged_below >= below)
    return purged


@dataclass(frozen=True, slots=True)
class _OldVersion:
    number: int
    tree: Tree
    trail: FollowedPath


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
        """Finds the files to cut out, in the versions and in the snapshots that any of them has."""
        excision, retrying, present, versions = self._excision, self._retrying, self._present, 0
        if await retrying(_has_conflict, present, self._path):
            raise OceanError(f"{quoted(self._path)} has a conflict; settle it with `oceanfs-ctl resolve` first.")
        has_it: dict[Ref, bool] = {}
        async for step in self._steps_back(self._ledger.tip.number + 1):
            state = Records(step.tree)
            versions += await retrying(excision.note, state, step.trail) and step.tree.root != present.draft.base.root
            for ref in {each.ref for each in (await retrying(snapshot_values, state)).values()} - has_it.keys():
                snapshot = Records(Tree(present.node_store, ref))
                has_it[ref] = await retrying(
                    excision.note, snapshot, await retrying(excision.trail_in, snapshot, present)
                )
        names = [name for name, value in (await retrying(snapshot_values, present)).items() if has_it.get(value.ref)]
        if not (versions or any(has_it.values())):
            raise OceanError(f"No old version or snapshot has {quoted(self._path)}; see `oceanfs-ctl log`.")
        return Purged(
            versions,
            tuple(map(os.fsdecode, names)),
            tuple(map(os.fsdecode, sorted(excision.names))),
            is_present=await retrying(present.find, self._path) is not None,
            drops_below=self._ledger.retained.local.forgone.stop,
            is_deferred=not self._ledger.roster.is_admin(self._device.id),
        )

    async def commit_snapshots(self) -> int:
        """Rewrites the snapshots as they are now, and returns the first version that has them so."""
        layers = self._workspace.working.layers

        def rewrite() -> None:
            with layers.change():
                self._cut_snapshots(layers.shared)
                forget_merges(layers.shared)

        await self._retrying(rewrite)
        await _until_committed(self._device)
        return self._ledger.tip.number

    async def rewrite_versions(self, below: int) -> Ref:
        """Returns the purge's index. Each version is searched only for the files in which it differs from the next."""
        excision, node_store = self._excision, self._present.node_store
        substitutes: dict[int, SealedRoot | None] = {}
        later, candidates = None, set(excision.doomed)

        async def take(changes: list[InodeChange]) -> None:
            candidates.update(each.ino for each in changes if each.ino in excision.doomed)

        async for step in self._steps_back(below):
            if later is not None:
                await visit_changes(later, step.tree, self._device.fetcher, take)
            later = step.tree
            candidates &= await self._retrying(_those_in, Records(step.tree), candidates)
            cut = await self._retrying(self._cut, step, candidates)
            substitutes[step.number] = (
                None if cut.root == step.tree.root else SealedRoot.of(cut.root, node_store.secret)
            )
        return write_index(node_store.keyed_store.write, substitutes)

    def _cut(self, step: _OldVersion, candidates: set[Ino]) -> Tree:
        self._excision.cut(state := Records(step.tree), step.trail, candidates)
        self._cut_snapshots(state)
        return state.draft.tree()

    def _cut_snapshots(self, state: Records) -> None:
        for name, value in snapshot_values(state).items():
            if value.ref not in self._snapshots:
                self._snapshots[value.ref] = self._excision.cut_snapshot(Tree(state.node_store, value.ref))
            replace_snapshot(state, name, value, self._snapshots[value.ref])

    async def _steps_back(self, below: int) -> AsyncIterator[_OldVersion]:
        """Yields each kept version before `below`, the newest first, with the path's trail in it."""
        retained, later, trail = self._ledger.retained, self._present, None
        for number in reversed(list(retained.numbers(0, below))):
            tree = Tree.opened(self._present.node_store, retained.root_of(self._ledger.chain.version(number)))
            trail = await self._retrying(self._excision.trail_in, state := Records(tree), later, trail)
            yield _OldVersion(number, tree, trail)
            later = state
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
    if any(retained.unknown_purges()) or any(each.original_below for each in retained.local.purges):
        raise OceanError("An earlier purge has not taken effect here yet; see `oceanfs-ctl status`.")
    if retained.local.forgone.stop:
        fuller = [
            each.id for each in device.peers.all() if each.held is not None and each.lacks_below < retained.lacks_below
        ]
        if writers := ", ".join(
            sorted({ledger.roster.name_of(each) for each in fuller if ledger.roster.may_write(each)})
        ):
            raise OceanError(
                f"This device lacks old versions, which a purge here would drop everywhere; run it on {writers}."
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
