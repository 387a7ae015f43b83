"""The handlers that decide which versions are kept, and give back the space of the rest."""

from functools import partial

import trio

from oceanfs.api.retention import (
    Collected,
    CollectGarbage,
    DropHistory,
    Forecast,
    ForecastRetention,
    GetRetention,
    Retention,
    SetRetention,
)
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.reachability import MarkSet
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.policy_text import format_policy, parse_policy
from oceanfs.commands.motions import until_committed
from oceanfs.commands.safeguards import guarded_past
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import NewPolicy
from oceanfs.history.policy import ThinningPass
from oceanfs.volume.merge_log import without_merges

COMMIT_WAIT_S = 30
WRITERS_WAIT_S = 3


@handles(CollectGarbage)
async def collect_garbage(context: Context, request: CollectGarbage) -> Collected:
    device = context.device
    collector = device.collector
    await device.thinner.catch_up()
    with device.store.space.collecting():
        with trio.move_on_after(WRITERS_WAIT_S):  # those in reach report within a moment of a commit
            while _is_about_to_hear(device):  # noqa: ASYNC110
                await trio.sleep(0.02)
        await device.pruner.prune()
        held_back_by = () if request.force else tuple(collector.holding_back())
        freed_bytes = await collector.collect(force=request.force)
    if request.finish_erasing:
        await device.eraser.finish(collector.gauge)
    return Collected(freed_bytes, held_back_by, device.eraser.bytes_left is not None)


@handles(GetRetention)
async def get_retention(context: Context, request: GetRetention) -> Retention:
    retained, tip = context.device.ledger.retained, context.device.ledger.tip
    thinned = list(retained.numbers(0, retained.dropped_below))
    count = len(thinned) + tip.number + 1 - retained.dropped_below
    oldest = min(thinned, default=retained.dropped_below)
    return Retention(
        oldest, tip.number, format_policy(tip.roster.retention), count, tuple(guarded_past(context.device))
    )


@handles(ForecastRetention)
async def forecast(context: Context, request: ForecastRetention) -> Forecast:
    device = context.device
    ledger, tip = device.ledger, device.ledger.tip
    chosen = tip.roster.retention if request.policy is None else parse_policy(request.policy)
    if request.policy is None:
        device.require_workspace().publisher.check_may_write()
        going = list(ledger.retained.numbers(0, tip.number))
    else:
        device.motions.check(action := NewPolicy(chosen, device.heartbeats.now_ns()))
        thinnings = [ThinningPass(each, action.at_ns, tip.number) for each in {chosen, tip.roster.retention}]
        going = sorted({number for each in thinnings for number in await device.thinner.dropped_by(each)})
    size_bytes = None if device.replicator.is_lazy else await _held_only_by(device, going)
    span, is_deferred = (min(going, default=None), max(going, default=None)), not tip.roster.is_admin(device.id)
    return Forecast(format_policy(chosen), len(going), *span, size_bytes, is_deferred)


@handles(SetRetention)
async def set_retention(context: Context, request: SetRetention) -> Retention:
    device = context.device
    action = NewPolicy(parse_policy(request.policy), device.heartbeats.now_ns())
    if action.policy != device.ledger.roster.retention:
        await until_committed(device, device.motions.move(action))
    return await get_retention(context, GetRetention())


@handles(DropHistory)
async def drop_history(context: Context, request: DropHistory) -> Retention:
    device = context.device
    workspace, ledger = device.require_workspace(), device.ledger
    if not device.peers.has_quorum():
        raise OceanError("Dropping history takes a majority of voters; connect to them and try again.")
    with device.store.space.collecting():
        present = (await workspace.fetcher.retrying(workspace.present)).tree
        bare = await workspace.fetcher.retrying(without_merges, present)
        update = workspace.publisher.submit(present, bare, drops_history=True)
        with trio.move_on_after(COMMIT_WAIT_S):
            await device.changed.until(lambda: update not in ledger.pending)
            return await get_retention(context, GetRetention())
    raise OceanError("History will be dropped when that commits, which it has not yet; see `oceanfs-ctl status`.")


async def _held_only_by(device: Device, going: list[int]) -> int:
    if not going:
        return 0
    store, retained, doomed = device.store, device.ledger.retained, set(going)
    marking, staying = MarkSet(store), retained.numbers(0, device.ledger.tip.number + 1)
    await marking.add(retained.roots_of(number for number in staying if number not in doomed))
    kept = set(marking.marked)
    await marking.add(retained.roots_of(going))
    return sum(map(partial(_size_of, device), marking.marked - kept))


def _size_of(device: Device, name: Bguid) -> int:
    """Returns a block's size in the store, or in the archive if it is offloaded."""
    if (place := device.store.catalog.place(name)) is not None:
        return place.size_bytes
    extent = device.archiver.inventory.extent_of(name)
    return 0 if extent is None else extent.stop - extent.start


def _is_about_to_hear(device: Device) -> bool:
    in_reach = {device.ledger.roster.name_of(peer) for peer in device.peers.routes}
    return not in_reach.isdisjoint(device.collector.holding_back())
