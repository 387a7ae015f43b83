"""The handlers that give, lend and recall weight, and let a restored device vote again."""

import trio

from oceanfs.api.membership import GiveWeight, LendAbsentWeight, LendWeight, RecallWeight, ResumeVoting
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.motions import until_committed
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import Gift, Loan, Motion
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed

MEET_WAIT_S = 3
RECORD_WAIT_S = 10


@handles(GiveWeight)
async def give_weight(context: Context, request: GiveWeight) -> bool:
    device = context.device
    _require_own_weights(context)
    if not 0 < request.share <= 1:
        raise OceanError("A share of the weight is above 0% and at most 100%; give another.")
    receiver = await _reachable_member(device, request.device, unmet=request.unmet)
    count = max(round(request.share * TOTAL_UNITS), 1)
    if 0 < count - len(device.member.units) <= TOTAL_UNITS // 1000:  # all of it, as a rounded figure
        count = len(device.member.units)
    return await _until_recorded(device, receiver, device.weight_keeper.hand_over(receiver, count, is_loan=False))


@handles(LendWeight)
async def lend_weight(context: Context, request: LendWeight) -> bool:
    _require_own_weights(context)
    device = context.device
    receiver, weight_keeper = await _reachable_member(device, request.device, unmet=request.unmet), device.weight_keeper
    if weight_keeper.proxy is not None and weight_keeper.proxy in device.ledger.roster:
        holder = device.ledger.roster.name_of(weight_keeper.proxy)
        raise OceanError(f"This device's weight is lent to {holder} already; run `oceanfs-ctl unproxy` first.")
    if not request.unmet and receiver != device.id and device.ledger.holdings.roster[receiver].lent:
        raise OceanError(f"{request.device}'s own weight is lent, so it is not voting; name another device.")
    motion = weight_keeper.hand_over(receiver, len(device.member.units), is_loan=True)
    weight_keeper.set_proxy(receiver)
    return await _until_recorded(device, receiver, motion)


@handles(LendAbsentWeight)
async def lend_absent_weight(context: Context, request: LendAbsentWeight) -> None:
    device = context.device
    proxy = await _reachable_member(device, request.device, unmet=request.unmet or request.device == request.absent)
    away = device.ledger.roster.named(request.absent).id
    await device.voter_poll.probe([away])
    roster, epoch = device.ledger.roster, device.ledger.tip.version.body.currency_epoch
    if away == device.id or away in device.peers.routes:
        raise OceanError(f"{request.absent} is not absent; run `oceanfs-ctl proxy {request.device}` on it instead.")
    if not roster.is_admin(device.id) and (roster.byzantine or not device.member.units):
        who = "an admin" if roster.byzantine else "a voter or an admin"
        raise OceanError(f"Only {who} can call a proxy election here; run this on one.")
    await until_committed(device, device.motions.move(Loan(epoch, away, proxy)))


@handles(RecallWeight)
async def recall_weight(context: Context, request: RecallWeight) -> bool:
    device = context.device
    device.require_member()
    was_lent = bool(device.member.lent) or device.weight_keeper.proxy is not None
    device.weight_keeper.set_proxy(None)
    await device.store.sync()
    deadline_s = trio.current_time() + (RECORD_WAIT_S if device.peers.is_connecting else 0)
    if await device.changed.until(lambda: not (device.member.lent or _has_filed_loan(device)), deadline_s):
        return was_lent
    raise OceanError(
        "The weight comes back when this device next meets its proxy or a majority, which it has not yet; see "
        "`oceanfs-ctl status`."
    )


@handles(ResumeVoting)
async def resume_voting(context: Context, request: ResumeVoting) -> bool:
    was_abstaining = not context.device.eligibility.may_vote()
    context.device.eligibility.force_voting()
    return was_abstaining


def _require_own_weights(context: Context) -> None:
    if context.parent is not None:
        raise OceanError("A shared directory's votes follow those of the folder that it is in; run that there.")


def _has_filed_loan(device: Device) -> bool:
    """On a Byzantine volume a loan is a motion. Others have heard of it, so it commits first and is then recalled."""
    actions = (each.body.action for each in device.motions.waiting() if each.body.mover == device.id)
    return any(isinstance(action, Gift) and action.is_loan for action in actions)


async def _reachable_member(device: Device, name: str, *, unmet: bool) -> DeviceId:
    device.require_live()
    receiver, peers = device.ledger.roster.named(name).id, device.peers
    if not unmet and receiver != device.id:
        with trio.move_on_after(MEET_WAIT_S if peers.is_connecting else 0):
            await device.changed.until(lambda: receiver in peers.routes)
        await device.voter_poll.probe([receiver])
        if receiver not in peers.routes:
            raise OceanError(
                f"{name} is not in reach, so nobody could use that weight until it is; connect to it, or add --unmet."
            )
    return receiver


async def _until_recorded(device: Device, receiver: DeviceId, motion: Signed[Motion] | None) -> bool:
    """Waits as long as is useful, and returns whether a version has recorded the move of weight."""
    if motion is not None:
        await until_committed(device, motion)
        return True
    ledger, transfer = device.ledger, device.ledger.holdings.transfers[-1]
    peer = device.peers.by_id.get(device.peers.routes.get(receiver, receiver))
    asked = 0 if peer is None else device.peers.ask_to_confirm(peer)

    def is_as_far_as_it_gets() -> bool:
        is_handed_over = peer is None or peer.confirmed >= asked
        return transfer not in ledger.holdings.transfers or (is_handed_over and not device.can_commit)

    with trio.move_on_after(RECORD_WAIT_S):
        await device.changed.until(is_as_far_as_it_gets)
    if transfer in ledger.holdings.transfers:
        return False
    recorded = ledger.roster.record_of(device.id)
    if recorded is None or recorded.transfers < transfer.body.serial:
        raise OceanError("A change of membership committed first, and cancelled that; try again.")
    return True
