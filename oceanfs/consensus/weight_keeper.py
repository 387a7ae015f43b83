"""Moves this device's weight: on request, to a proxy and back, for absent voters, and toward a target."""

import math
import random
from collections.abc import Callable
from contextlib import suppress

import trio

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.eligibility import VotingEligibility
from oceanfs.dissemination.link_map import TARGET_SCALE
from oceanfs.errors import NotAllowed
from oceanfs.history.invitation import AUTOMATIC_VOTERS
from oceanfs.history.motion import Gift, Loan, Motion, Recall
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.peers.peers import Peers
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.replicator import Replicator
from oceanfs.voting.amendments import units_to_give
from oceanfs.voting.currency import due_to_proxy, level_up, surplus
from oceanfs.voting.holdings import MAX_UNRECORDED

DRIFT_INTERVAL_S = 0.25
MIN_DRIFT_UNITS = TOTAL_UNITS // 500
"""A smaller step toward a target is not worth a version."""


class WeightKeeper:
    """Makes the transfers and motions that keep the voting weight where it can be used."""

    def __init__(
        self,
        own_id: DeviceId,
        store: Store,
        ledger: Ledger,
        peers: Peers,
        motions: Motions,
        elections: Elections,
        eligibility: VotingEligibility,
        replicator: Replicator,
    ) -> None:
        self._own_id, self._store, self._ledger, self._peers, self._motions = own_id, store, ledger, peers, motions
        self._elections, self._eligibility, self._replicator = elections, eligibility, replicator
        self.changed = Signal()
        self._table = Table(store, "proxy", DeviceId)
        self.proxy = self._table.get()
        """The member that is to hold this device's weight until `unproxy`."""
        self._lend_after_s = math.inf
        self._away_since_s: dict[DeviceId, float] = {}
        self._next_drift_s = 0.0

    def configure(self, lend_after_s: float) -> None:
        self._lend_after_s = lend_after_s
        self.changed.fire()

    def hand_over(self, receiver: DeviceId, count: int, *, is_loan: bool) -> Signed[Motion] | None:
        """Gives or lends weight. On a Byzantine volume that takes a motion, which is returned to be waited for."""
        roster = self._ledger.holdings.roster
        units = units_to_give(roster, self._own_id, receiver, count, is_loan=is_loan)
        if roster.byzantine:
            return self._motions.move(Gift(receiver, count, is_loan))
        self._elections.transfer(receiver, units, is_loan=is_loan)
        return None

    def give_all_away(self, last_resort: DeviceId) -> None:
        """Shares this device's weight among the connected voters that are not retiring, or gives it to `last_resort`.

        On a Byzantine volume this does nothing, since the version that retires a voter shares its weight out.
        """
        roster = self._ledger.holdings.roster
        if (units := self._elections.voting_units) and not roster.byzantine:
            near = (voter for voter in roster.voters if voter.id in self._peers.by_id)
            heirs = [voter for voter in near if not self._motions.is_retiring(voter.id)] or [roster[last_resort]]
            for heir, share in zip(heirs, level_up([len(each.units) for each in heirs], units), strict=True):
                if share:
                    self._elections.transfer(heir.id, share, is_loan=False)

    def set_proxy(self, proxy: DeviceId | None) -> None:
        self._store.write([self._table.delete(b"") if proxy is None else self._table.put(b"", proxy)])
        self.proxy = proxy
        self.changed.fire()

    async def run(self) -> None:
        signals = self.changed | self._ledger.changed | self._peers.changed | self._replicator.changed
        duties: list[Callable[[], float | None]] = [self._keep_loans, self._return_recalled, self._drop_needless_loans]
        duties += self._second_proxies, self._lend_for_absent, self._drift
        while True:
            situation, wake_s = self._situation(), math.inf
            if self._own_id in self._ledger.roster and not self._ledger.is_halted:
                for duty in duties:
                    with suppress(NotAllowed):
                        wake_s = min(wake_s, duty() or math.inf)
            await signals.until_changed(self._situation, situation, wake_s)

    def _situation(self) -> object:
        holdings, peers = self._ledger.holdings, self._peers
        weights = holdings.roster.id, holdings.tip.version.body.currency_epoch, len(holdings.transfers)
        settings = self.proxy, self._lend_after_s, peers.weight_target
        return weights, settings, peers.revision, self._motions.waiting(), self._is_caught_up()

    def _is_caught_up(self) -> bool:
        """A returning voter takes its weight back only when it could use it."""
        held = self._replicator.held
        return held is not None and held + 8 >= self._ledger.tip.number and not self._eligibility.abstains

    def _keep_loans(self) -> None:
        """Lends to the proxy, again if a version has cancelled the loan. With no proxy, recalls what is lent."""
        roster = self._ledger.holdings.roster
        own = roster[self._own_id]
        if self.proxy is not None and not (self.proxy in roster and (own.units or own.lent)):
            self.set_proxy(None)  # or weight that it is given some day would go there
        if self.proxy is not None:
            if count := due_to_proxy(roster, own.id, self.proxy):
                self.hand_over(self.proxy, count, is_loan=True)
        elif own.lent and self._is_caught_up():
            self._motions.move(Recall(self._ledger.tip.version.body.currency_epoch, own.transfers))

    def _return_recalled(self) -> None:
        """Hands recalled units straight back to an owner that is in reach, which needs no quorum."""
        for motion in self._motions.waiting():
            roster, owner = self._ledger.holdings.roster, motion.body.mover
            is_near = isinstance(motion.body.action, Recall) and owner in self._peers.routes and not roster.byzantine
            if is_near and (units := roster[self._own_id].units & roster[owner].lent):
                self._elections.transfer(owner, units, is_loan=False)

    def _drop_needless_loans(self) -> None:
        """Drops loans for voters that are back. Such a motion would be carried when the voter is next briefly away."""
        peers, motions = self._peers, self._motions
        is_voter = self._ledger.holdings.roster[self._own_id].units  # voters meet directly, and a route may be outdated
        present = {self._own_id, *(peers.by_id if is_voter else peers.routes)}
        motions.drop(m for m in motions.waiting() if isinstance(loan := m.body.action, Loan) and loan.absent in present)

    def _second_proxies(self) -> None:
        """Agrees to a proxy that a person has asked for, if the voter is absent from here too."""
        roster = self._ledger.holdings.roster
        for motion in self._motions.waiting() if roster[self._own_id].units else ():
            action, may_ask = motion.body.action, roster.is_admin(motion.body.mover) or not roster.byzantine
            if isinstance(action, Loan) and action.proxy and may_ask and action.absent not in self._peers.routes:
                self._motions.move(action)

    def _lend_for_absent(self) -> float | None:
        """Lends the weight of voters long away. Time counts only with a quorum here, or else this device is away."""
        roster, peers, now_s = self._ledger.holdings.roster, self._peers, trio.current_time()
        is_counting = bool(roster[self._own_id].units) and peers.has_quorum()
        absent = [voter.id for voter in roster.voters if is_counting and voter.id not in (self._own_id, *peers.routes)]
        self._away_since_s = {device: self._away_since_s.get(device, now_s) for device in absent}
        due_s = {device: since_s + self._lend_after_s for device, since_s in self._away_since_s.items()}
        for device in (device for device in absent if due_s[device] <= now_s):
            with suppress(NotAllowed):
                self._motions.move(Loan(self._ledger.tip.version.body.currency_epoch, device, None))
        return min((each for each in due_s.values() if each > now_s), default=None)

    def _drift(self) -> float | None:
        holdings, now_s = self._ledger.holdings, trio.current_time()
        if holdings.roster.byzantine or any(each.lent for each in holdings.roster.members) or self.proxy is not None:
            return None
        due = self._due_by_targets()
        if (receiver := max(due, key=due.__getitem__, default=None)) is None:
            return None
        # Where a version can record one step, that comes first: it also tells what the others have given.
        is_ready = holdings.unrecorded_by(self._own_id) < (1 if self._peers.has_quorum() else MAX_UNRECORDED // 2)
        if now_s >= self._next_drift_s:
            self._next_drift_s = now_s + DRIFT_INTERVAL_S * random.uniform(1, 2)
            if is_ready and self._peers.by_id[receiver].reported_tip == self._ledger.tip.number:
                self.hand_over(receiver, due[receiver], is_loan=False)
        return self._next_drift_s

    def _due_by_targets(self) -> dict[DeviceId, int]:
        """Returns the units to give each connected voter. Where only one of two has a target, the other's is 1."""
        roster, peers = self._ledger.holdings.roster, self._peers
        own, voters, due = len(roster[self._own_id].units), len(roster.voters), dict[DeviceId, int]()
        for other in (voter for voter in roster.voters if voter.id in peers.by_id):
            links = peers.link_map.links.get(other.id)
            if links is not None and (targets := (peers.weight_target, links.body.target)) != (None, None):
                mine, theirs = (TARGET_SCALE if target is None else max(target, 1) for target in targets)
                count, excess = surplus(own, len(other.units), mine, theirs, voters), 0
                if voters >= AUTOMATIC_VOTERS:  # all the others may be giving to it at this moment
                    room = TOTAL_UNITS // 2 - len(other.units)
                    count, excess = min(count, room // (voters - 1)), min(own - TOTAL_UNITS // 2, room)
                if count >= MIN_DRIFT_UNITS or excess > 0:
                    due[other.id] = max(count, excess)
        return due
