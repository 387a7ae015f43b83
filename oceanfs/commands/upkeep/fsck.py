"""`fsck`: reads back all that is stored, checks that the history and the present are complete, and names the rest."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import trio

from oceanfs.api.upkeep import Fsck, FsckReport
from oceanfs.blocks.names import Bguid, MissingBlock, name_in
from oceanfs.blocks.packs import offset_of
from oceanfs.blocks.reachability import DamageFinder
from oceanfs.blocks.scrub import check_index, check_packs
from oceanfs.btree.nodes import NodeStore
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.runtime.remaining_work import yield_at_times
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.check import find_faults
from oceanfs.volume.inode import ROOT, Ino
from oceanfs.volume.layers import Layers
from oceanfs.volume.snapshots import list_snapshots
from oceanfs.workspace.workspace import Workspace

MAX_LISTED = 1000
STEP = 128
CATCH_UP_S = 10


@dataclass(slots=True)
class FsckFindings:
    """The damage that one pass over the store found."""

    finder: DamageFinder
    paths: list[bytes] = field(default_factory=list)
    snapshots: list[bytes] = field(default_factory=list)
    versions: list[int] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    repaired: int = 0

    @property
    def lost(self) -> set[Bguid]:
        """Blocks that something needs, and that are absent or damaged."""
        return self.finder.reached


class FsckProgress(ProgressGauge):
    """How far a running `fsck` has come."""


@handles(Fsck)
async def run_fsck(context: Context, request: Fsck) -> FsckReport:
    device, gauge = context.device, context.instance(FsckProgress)
    has_caught_up = request.repair and device.store.loss_found_s is not None and await _catch_up(device, gauge)
    found = await fsck(device, repair=request.repair, gauge=gauge)
    loss_found_s = device.store.loss_found_s
    if loss_found_s is not None and (has_caught_up or (request.repair and len(device.ledger.roster.members) == 1)):
        device.store.forget_loss()
    return FsckReport(
        clean=not (found.lost or found.faults) and (loss_found_s is None or has_caught_up),
        damaged_blocks=len(found.lost),
        repaired_blocks=found.repaired,
        paths=tuple(os.fsdecode(path) or "." for path in found.paths),
        snapshots=tuple(map(os.fsdecode, found.snapshots)),
        versions=tuple(found.versions),
        faults=tuple(found.faults),
        records_lost=None if loss_found_s is None else local_time(loss_found_s * 10**9),
    )


async def _catch_up(device: Device, gauge: ProgressGauge) -> bool:
    """Takes back what the connected devices have committed. Returns false if none is connected, or that stalls."""
    peers, ledger, reached = device.peers, device.ledger, None

    def is_level() -> bool:
        tips = [peer.reported_tip for peer in peers.all()]
        lacks_history = bool(ledger.chain.gaps) and not peers.is_lazy_reader
        return bool(tips) and not lacks_history and all(tip is not None and tip <= ledger.tip.number for tip in tips)

    def is_settled() -> bool:
        return is_level() or not (peers.by_id or peers.is_connecting) or len(ledger.roster.members) == 1

    gauge.begin("Catching up with the other devices")
    while reached != (reached := (ledger.tip.number, list(ledger.chain.gaps))):
        await device.changed.until(is_settled, trio.current_time() + CATCH_UP_S)
    return is_level()


async def fsck(device: Device, *, repair: bool, gauge: ProgressGauge | None = None) -> FsckFindings:
    store, fetcher, gauge = device.store, device.fetcher, gauge or ProgressGauge()
    examine = partial(device.collector.paused.yielding, partial(_examine, device, gauge))
    with device.scrubber.paused():
        gauge.begin("Checking the index")
        await check_index(store)
        ends = store.catalog.pack_ends()
        reading = gauge.begin("Reading back", "bytes", sum(map(offset_of, ends.values())))
        await check_packs(store, ends, reading.pace)
        findings, repaired = await examine(), 0
        while repair and findings.lost:  # a healed node may show that more is lost below it
            gauge.begin("Fetching what is damaged", "bytes", count=lambda: store.added_bytes)
            await fetcher.fetch_available(list(findings.lost))
            if not (healed := sum(map(store.has, findings.lost))):
                break
            findings, repaired = await examine(), repaired + healed
        findings.repaired = repaired
        for name in store.catalog.damaged - findings.lost:
            if store.catalog.place(name) is None:  # it was garbage, of which only the name is left
                store.catalog.forget_block(name)
        await store.checkpoint()
    return findings


async def _examine(device: Device, gauge: ProgressGauge) -> FsckFindings:
    workspace, finder = device.workspace, DamageFinder(device.store, sparse=device.replicator.is_lazy)
    findings = FsckFindings(finder)
    layers = None if workspace is None else _present(workspace)
    tip, roots = device.ledger.tip, device.ledger.pending.roots()
    if tip.number in device.ledger.retained.local.forgone:
        roots = [each for each in roots if each != tip.version.body.root.name]
    roots += [] if layers is None else [name_in(ref) for ref in layers.refs()]
    if not device.replicator.is_lazy:
        gauge.begin("Fetching what is still on its way", "bytes", count=lambda: device.store.added_bytes)
        await _await_arrivals(device, roots)
    previous, checking = None, gauge.begin("Checking the history", "versions", tip.number + 1)
    chain = device.ledger.chain
    for count, number in enumerate(chain.expected_numbers(tip.number)):
        checking.done, version = number, chain.find(number)
        if version is None or (chain.has_commit(number) and version.body.previous != previous):
            findings.faults.append(f"the record of version {number} is missing or does not follow the one before")
        elif _is_readable(device, number) and not await finder.is_sound(device.ledger.retained.root_of(version).name):
            findings.versions.append(number)
        previous = None if version is None else version.id
        await yield_at_times(count, STEP)
    gauge.begin("Checking the files' records")
    verdicts = [await finder.is_sound(root) for root in roots]
    if layers is not None:
        if not all(verdicts):
            await _name_losses(layers, finder, findings)
        with suppress(MissingBlock):
            for fault in find_faults(layers.shared.draft.tree()):
                findings.faults += [] if fault is None else [fault]
                await trio.lowlevel.checkpoint()
    del findings.faults[MAX_LISTED:]
    return findings


def _is_readable(device: Device, number: int) -> bool:
    """A version that has not been fetched has no known root while a purge of it is on its way."""
    retained = device.ledger.retained
    is_given_up = number == device.ledger.tip.number and number in retained.local.forgone
    is_unknown = any(device.replicator.whole_versions <= number < each.below for each in retained.purges.unknown)
    return retained.is_kept(number) and not is_unknown and not is_given_up


async def _await_arrivals(device: Device, roots: list[Bguid]) -> None:
    """Fetches what is merely still on its way, so that it does not count as damage."""
    chain = device.ledger.chain
    numbers = device.ledger.retained.numbers(device.replicator.whole_versions, chain.tip.number + 1)
    numbers = (number for number in numbers if _is_readable(device, number))
    with suppress(Unavailable):
        await device.fetcher.make_whole([*roots, *device.ledger.retained.roots_of(numbers)])


def _present(workspace: Workspace) -> Layers:
    """Returns a fixed copy of the present that reads through no cache, which would hide that a node's block is gone."""
    with suppress(MissingBlock, OSError):
        workspace.publisher.publish()
    return workspace.working.layers.copy(NodeStore(workspace.node_store.keyed_store))


async def _name_losses(layers: Layers, finder: DamageFinder, findings: FsckFindings) -> None:
    with suppress(MissingBlock):
        for name, past in list_snapshots(layers.shared).items():
            if not await finder.is_sound(name_in(past.tree.root)):
                findings.snapshots.append(name)
    stack: list[tuple[bytes, Ino]] = [(b"", ROOT)]
    steps = 0
    while stack and len(findings.paths) < MAX_LISTED:
        path, ino = stack.pop()
        try:
            refs = [layers.inode(ino).content.ref, *layers.tree_of(ino).xattr_refs(ino)]
            if layers.inode(ino).is_directory:
                stack += reversed([(path + b"/" + name, child) for name, child in layers.entries(ino)])
            is_sound = all([await finder.is_sound(name_in(ref)) for ref in refs if ref])
        except (MissingBlock, OSError):
            is_sound = False
        if not is_sound:
            findings.paths.append(path.lstrip(b"/"))
        await yield_at_times(steps := steps + 1, STEP)
