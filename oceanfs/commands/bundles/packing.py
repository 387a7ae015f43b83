"""`bundle create`: writes all that a member is not known to have, so a lost bundle is made good by the next."""

import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import trio

from oceanfs.api.bundles import BundleMade, CreateBundle
from oceanfs.archive.site_group import UnreadablePack
from oceanfs.blocks.names import Bguid, MissingBlock
from oceanfs.blocks.reachability import MarkSet
from oceanfs.blocks.sealing import children_of
from oceanfs.blocks.store import Store
from oceanfs.commands.handlers import Context, handles
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.chain import MissingVersion
from oceanfs.ledger.peer_progress import PeerPosition
from oceanfs.net.messages import (
    Blocks,
    Genesis,
    Join,
    Message,
    NewMotion,
    NewRenewal,
    NewStatement,
    NewTransfer,
    NewUpdate,
)
from oceanfs.transfer.bundle_file import BundleLabel, BundleWriter

IDLE_WAIT_S = 5
BATCH_BYTES = 2 << 20
BATCH_MESSAGES = 256
BATCH_OFFLOADED = 16


async def until_election_idle(device: Device) -> None:
    """Waits until this device has proposed and voted as far as it can."""
    with trio.move_on_after(IDLE_WAIT_S):
        while device.elections.is_busy or (device.proposer and device.proposer.is_needed()):  # noqa: ASYNC110
            await trio.sleep(0.01)


@handles(CreateBundle)
async def create_bundle(context: Context, request: CreateBundle) -> BundleMade:
    context.state.require_outside(request.file)
    with context.device.collector.paused():
        return await _write_bundle(context.device, Path(request.file), request.recipient)


async def _write_bundle(device: Device, path: Path, recipient: str | None) -> BundleMade:
    identity, known = device.identity, _known_position(device, recipient)
    if device.workspace is not None:
        await device.workspace.publisher.publish_durably()
    for gap in [gap for gap in device.ledger.chain.gaps if gap.high >= min(known.complete, known.tip or 0)]:
        await device.fetcher.fetch_missing(MissingVersion(gap.low + 1))
    device.ledger.unsent.release()
    await until_election_idle(device)
    device.ledger.unsent.release()
    tip, elections, chain = device.ledger.tip, device.elections, device.ledger.chain
    updates, candidates = list(device.ledger.pending.ready), list(elections.candidates.values())
    election: list[Message] = [
        *map(NewUpdate, updates),
        *device.ledger.orphans,
        *(Join(each.admission) for each in device.admissions.waiting()),
        *map(NewRenewal, device.eligibility.renewals.values()),
        *candidates,
        *map(NewStatement, elections.statements),
        *map(NewTransfer, device.ledger.holdings.transfers),
        *map(NewMotion, device.motions.waiting()),
        *elections.accusations.against_members(),
        *filter(None, [device.ledger.fork]),
    ]
    retained, after = device.ledger.retained, min(known.tip or 0, tip.number)
    version_count, vote_count, block_count = tip.number - after, len(elections.statements), 0
    here = PeerPosition(max(time.time_ns(), 0), tip.number, device.replicator.whole_versions, tip.generation)
    await device.store.sync()  # or a crash here could take back what another device has built on

    had = MarkSet(device.store)
    purged_since = any(each.number >= known.complete for each in tip.roster.purges)
    if complete := 0 if purged_since else known.complete:  # After a purge, the old versions have other roots.
        last = min(complete - 1, tip.number)  # if that was thinned, the recipient has the one kept before it too
        both = (chain.find(number) for number in (last, retained.at_or_before(last)) if number is not None)
        await had.add(
            retained.root_of(each).name
            for each in both
            if each and each.body.number >= max(tip.version.body.kept_from, retained.lacks_below)
        )
    roots = [*retained.roots_of(retained.numbers(complete, tip.number + 1))]
    roots += retained.roots_for_purges() if purged_since else []
    roots += [root for update in updates for root in update.body.roots]
    roots += [root for candidate in candidates for root in candidate.roots]
    roots += device.ledger.orphans.roots()

    label = BundleLabel(tip.volume, identity.id, here, device.low_water_mark.advance())
    with closing(await trio.to_thread.run_sync(BundleWriter, path, label)) as writer:
        history: list[Message] = [Genesis(chain.version(0))] if known.tip is None else []
        while after < tip.number:
            history.append(step := device.ledger.commits.step_after(after))
            after = step.last.number
            if len(history) >= BATCH_MESSAGES:
                await trio.to_thread.run_sync(writer.add, history)
                history = []
        await trio.to_thread.run_sync(writer.add, history)
        for offloaded, stored in _batches(device.store, roots, had.marked):
            if len(recalled := await device.fetcher.read_from_archive(offloaded)) < len(offloaded):
                raise UnreadablePack
            blocks = [*recalled.values(), *stored]
            block_count += len(blocks)
            await trio.to_thread.run_sync(writer.add, [Blocks(0, tuple(blocks), is_last=False)])
        await trio.to_thread.run_sync(writer.add, election)
        await trio.to_thread.run_sync(writer.finish, identity)
        return BundleMade(version_count, len(updates), vote_count, block_count, writer.size_bytes)


def _known_position(device: Device, name: str | None) -> PeerPosition:
    if name is None:
        return PeerPosition()
    member = device.ledger.roster.named(name)
    if member.id == device.id:
        raise OceanError(f"This device is {name}; give --for the name of the one that will apply the bundle.")
    peer = device.peers.by_id.get(member.id)
    known = (peer and peer.position) or device.peer_progress.of(member.id)
    return known if known.generation == device.ledger.tip.generation else PeerPosition()


def _batches(store: Store, roots: list[Bguid], skipped: set[Bguid]) -> Iterator[tuple[list[Bguid], list[bytes]]]:
    """Yields offloaded names and stored blocks, children first so that each arrives whole. Absent ones are left out."""
    stack: list[tuple[Bguid, bytes | None]] = [(root, None) for root in reversed(roots)]
    offloaded, batch = list[Bguid](), list[bytes]()
    size_bytes = 0
    while stack:
        name, stored = stack.pop()
        if stored is not None:
            batch.append(stored)
            size_bytes += len(stored)
        elif name not in skipped:
            skipped.add(name)
            try:
                stored = store.read_block(name)
                stack += [(name, stored), *((child, None) for child in reversed(children_of(stored)))]
            except MissingBlock:
                offloaded += [name] * store.catalog.is_offloaded(name)
        if size_bytes >= BATCH_BYTES or len(offloaded) >= BATCH_OFFLOADED:
            yield offloaded, batch
            offloaded, batch, size_bytes = [], [], 0
    if offloaded or batch:
        yield offloaded, batch
