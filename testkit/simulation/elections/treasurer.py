"""When a simulated device moves weight. What it may move, and what comes of that, is up to the production code."""

from contextlib import suppress
from typing import TYPE_CHECKING

from oceanfs.blocks.store import RowChange
from oceanfs.errors import NotAllowed
from oceanfs.history.motion import Gift, Loan, Recall, Retirement
from oceanfs.keys.identity import DeviceId
from oceanfs.voting.amendments import units_to_give
from oceanfs.voting.currency import due_to_proxy, level_up

if TYPE_CHECKING:
    from testkit.simulation.elections.device import Device

PROXY = b"proxy"


class Treasurer:
    def __init__(self, device: "Device") -> None:
        self._device, self._ledger = device, device.ledger
        self._away_since_s: dict[DeviceId, float] = {}
        self._tried: set[object] = set()

    def hand_over(self, receiver: DeviceId, count: int, *, is_loan: bool) -> None:
        device, roster = self._device, self._ledger.holdings.roster
        units = units_to_give(roster, device.id, receiver, count, is_loan=is_loan)
        if roster.byzantine:
            device.move(Gift(receiver, count, is_loan))
        else:
            device.transfer(receiver, units, is_loan=is_loan)

    def set_proxy(self, proxy: DeviceId | None) -> None:
        self._device.disk.write([RowChange(PROXY, proxy)])
        self._device.disk.sync_now()
        self._device.fire()

    def retire(self) -> None:
        device, roster = self._device, self._ledger.holdings.roster
        device.motions.check(Retirement(None))
        heirs = [voter for voter in roster.voters if voter.id in device.in_reach()[1:] and not roster.byzantine]
        shares = level_up([len(heir.units) for heir in heirs], roster[device.id].units) if heirs else []
        for heir, share in zip(heirs, shares, strict=True):
            if share:
                device.transfer(heir.id, share, is_loan=False)
        own = [update.id for update in self._ledger.pending.ready if update.body.writer == device.id]
        device.move(Retirement(own[-1] if own else None))

    def do_duties(self, now_s: float) -> float | None:
        """Returns when a voter will have been away for long enough."""
        with suppress(NotAllowed):
            self._keep_loans()
        for motion in self._device.motions.waiting():
            with suppress(NotAllowed):
                self._answer(motion.body.mover, motion.body.action)
        return self._lend_for_absent(now_s)

    def absent(self) -> list[DeviceId]:
        """The voters whose time away counts."""
        device, roster = self._device, self._ledger.holdings.roster
        near = device.in_reach()
        absent = [voter.id for voter in roster.voters if voter.id not in near]
        return absent if absent and roster[device.id].units and roster.is_quorum(roster.units_of(near)) else []

    def loan_for(self, absent: DeviceId, proxy: DeviceId | None = None) -> Loan:
        return Loan(self._ledger.tip.version.body.currency_epoch, absent, proxy)

    def _keep_loans(self) -> None:
        device, roster = self._device, self._ledger.holdings.roster
        own, proxy = roster[device.id], device.disk.get(PROXY)
        if proxy is not None and proxy in roster:
            if count := due_to_proxy(roster, own.id, proxy):
                self.hand_over(proxy, count, is_loan=True)
        elif own.lent:
            device.move(Recall(self._ledger.tip.version.body.currency_epoch, own.transfers))

    def _answer(self, mover: DeviceId, action: object) -> None:
        device, roster = self._device, self._ledger.holdings.roster
        own = roster[device.id]
        if isinstance(action, Recall) and mover in device.in_reach() and not roster.byzantine:
            if units := own.units & roster[mover].lent:
                device.transfer(mover, units, is_loan=False)
        elif isinstance(action, Loan) and action.proxy and own.units and action.absent not in device.in_reach():
            device.move(action)

    def _lend_for_absent(self, now_s: float) -> float | None:
        after_s = self._device.surroundings.lend_after_s
        self._away_since_s = {each: self._away_since_s.get(each, now_s) for each in (self.absent() if after_s else ())}
        for absent, since_s in self._away_since_s.items():
            attempt = absent, self._ledger.tip.number, len(self._ledger.holdings.transfers)
            if since_s + after_s <= now_s and attempt not in self._tried:
                self._tried.add(attempt)
                with suppress(NotAllowed):
                    self._device.move(self.loan_for(absent))
        return min((at_s + after_s for at_s in self._away_since_s.values() if at_s + after_s > now_s), default=None)
