"""The calls that move weight. Each returns whether a version has recorded the move yet."""

import trio

from oceanfs.commands.control import call
from oceanfs.commands.membership.members import until_carried
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import Gift, Loan, Motion
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed

MEET_WAIT_S = 3
RECORD_WAIT_S = 10


class WeightCalls:
    def __init__(self, device: Device) -> None:
        self._device, self._ledger = device, device.ledger

    @call
    async def give_weight(self, name: str, share: float, unmet: bool) -> bool:
        if not 0 < share <= 1:
            raise OceanError("A share of the weight is above 0% and at most 100%; give another.")
        receiver, count = await self._met(name, unmet=unmet), max(round(share * TOTAL_UNITS), 1)
        if 0 < count - len(self._device.member.units) <= TOTAL_UNITS // 1000:  # all of it, as a rounded figure
            count = len(self._device.member.units)
        return await self._settled(receiver, self._device.weight_keeper.hand_over(receiver, count, is_loan=False))

    @call
    async def proxy(self, name: str, unmet: bool) -> bool:
        receiver, weight_keeper = await self._met(name, unmet=unmet), self._device.weight_keeper
        if weight_keeper.proxy is not None and weight_keeper.proxy in self._ledger.roster:
            holder = self._ledger.roster.name_of(weight_keeper.proxy)
            raise OceanError(f"This device's weight is lent to {holder} already; run `oceanfs-ctl unproxy` first.")
        if not unmet and receiver != self._device.id and self._ledger.holdings.roster[receiver].lent:
            raise OceanError(f"{name}'s own weight is lent, so it is not voting; name another device.")
        motion = weight_keeper.hand_over(receiver, len(self._device.member.units), is_loan=True)
        weight_keeper.set_proxy(receiver)
        return await self._settled(receiver, motion)

    @call
    async def proxy_for(self, name: str, absent: str, unmet: bool) -> None:
        proxy = await self._met(name, unmet=unmet or name == absent)
        away = self._ledger.roster.named(absent).id
        await self._device.freshness.call_roll([away])
        roster, epoch = self._ledger.roster, self._ledger.tip.version.body.currency_epoch
        if away == self._device.id or away in self._device.peers.routes:
            raise OceanError(f"{absent} is not absent; run `oceanfs-ctl proxy {name}` on it instead.")
        if not roster.is_admin(self._device.id) and (roster.byzantine or not self._device.member.units):
            who = "an admin" if roster.byzantine else "a voter or an admin"
            raise OceanError(f"Only {who} can call a proxy election here; run this on one.")
        await until_carried(self._device, self._device.motions.move(Loan(epoch, away, proxy)))

    @call
    async def unproxy(self) -> bool:
        """Whether anything was lent."""
        device = self._device
        device.require_member()
        was_lent = bool(device.member.lent) or device.weight_keeper.proxy is not None
        device.weight_keeper.set_proxy(None)
        await device.store.sync()
        deadline_s = trio.current_time() + (RECORD_WAIT_S if device.peers.is_connecting else 0)
        if await device.changed.until(lambda: not (device.member.lent or self._has_filed_loan()), deadline_s):
            return was_lent
        raise OceanError(
            "The weight comes back when this device next meets its proxy or a quorum, which it has not yet; see "
            "`oceanfs-ctl status`."
        )

    def _has_filed_loan(self) -> bool:
        """On a Byzantine volume. Others have heard of it, so it commits first, and is then recalled."""
        aims = (each.body.action for each in self._device.motions.waiting() if each.body.mover == self._device.id)
        return any(isinstance(action, Gift) and action.is_loan for action in aims)

    async def _met(self, name: str, *, unmet: bool) -> DeviceId:
        self._device.require_live()
        receiver, peers = self._ledger.roster.named(name).id, self._device.peers
        if not unmet and receiver != self._device.id:
            with trio.move_on_after(MEET_WAIT_S if peers.is_connecting else 0):
                await self._device.changed.until(lambda: receiver in peers.routes)
            await self._device.freshness.call_roll([receiver])
            if receiver not in peers.routes:
                raise OceanError(
                    f"{name} is not in reach, so nobody could use that weight until it is; connect to it, or add "
                    "--unmet."
                )
        return receiver

    async def _settled(self, receiver: DeviceId, motion: Signed[Motion] | None) -> bool:
        if motion is not None:
            await until_carried(self._device, motion)
            return True
        ledger, transfer = self._ledger, self._ledger.holdings.transfers[-1]
        peer = self._device.peers.by_id.get(self._device.peers.routes.get(receiver, receiver))
        asked = 0 if peer is None else self._device.peers.ask_to_confirm(peer)

        def is_as_far_as_it_gets() -> bool:
            is_handed_over = peer is None or peer.confirmed >= asked
            return transfer not in ledger.holdings.transfers or (is_handed_over and not self._device.can_commit)

        with trio.move_on_after(RECORD_WAIT_S):
            await self._device.changed.until(is_as_far_as_it_gets)
        if transfer in ledger.holdings.transfers:
            return False
        recorded = ledger.roster.record_of(self._device.id)
        if recorded is None or recorded.transfers < transfer.body.serial:
            raise OceanError("A change of membership committed first, and cancelled that; try again.")
        return True
