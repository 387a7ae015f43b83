"""Whether this device may vote. One that may have forgotten a vote abstains until its renewal commits."""

import logging
import os
import time

from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.history.renewal import Renewal, is_from_member
from oceanfs.history.units import WeightUnits
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Digest, Signed, sign
from oceanfs.ledger.clone_detector import CloneDetector
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Hello, VoteCounter
from oceanfs.peers.peers import Peers
from oceanfs.voting.version_run import Commit

log = logging.getLogger(__name__)

RECLAIM_AFTER_S = 600
"""How long a copy that has lost the vote to another waits, so that two running copies do not fight over it."""


class VotingEligibility:
    """Decides whether this device abstains, and keeps the renewals that wait to commit."""

    def __init__(self, identity: Identity, store: Store, ledger: Ledger, peers: Peers) -> None:
        self._identity, self._store, self._ledger, self._peers = identity, store, ledger, peers
        self._table = Table(store, "abstains", bool)
        self._renewed_in = Table(store, "renewed", int)
        self.clone_detector = CloneDetector(store)
        self.renewals: dict[DeviceId, Signed[Renewal]] = {}
        """Each member's latest renewal, until it commits."""
        self._awaited: Digest | None = None
        self._displaced_at_s: float | None = None
        self._is_forced = False
        self._caught_up_with: set[DeviceId] = {identity.id}
        self.abstains = bool(self._table.get()) or self.clone_detector.was_copied()
        self.clone_detector.replace_anchor_file([self._table.put(b"", self.abstains)])
        if self.abstains:
            self._renew()

    @property
    def is_displaced(self) -> bool:
        return self._displaced_at_s is not None

    def may_vote(self) -> bool:
        """A copy may vote before its renewal commits if the rest are no quorum, since the renewal would never commit.

        It must first have heard all that every other member knows. A forgotten commit is then installed, a forgotten
        statement binds again, and whatever else was forgotten is known to nobody.
        """
        if self._displaced_at_s is not None and time.monotonic() - self._displaced_at_s > RECLAIM_AFTER_S:
            self._renew()
        if not self.abstains or self._is_forced:
            return True
        tip = self._ledger.tip
        self._caught_up_with.update(peer.id for peer in self._peers.all() if peer.reported_tip == tip.number)
        return not self.is_displaced and not self.awaited_members() and not tip.roster.is_quorum(self.remaining_units())

    def remaining_units(self) -> WeightUnits:
        """Returns the units of the voters that are not known to abstain."""
        roster = self._ledger.holdings.roster
        return roster.units_of(voter.id for voter in roster.voters if voter.id not in self.renewals)

    def awaited_members(self) -> list[str]:
        return [member.name for member in self._ledger.roster.members if member.id not in self._caught_up_with]

    def force_voting(self) -> None:
        """Takes the user's word that this state is the newest, and that no other copy of it is running."""
        if self.is_displaced:
            self._renew()
        self._is_forced = self.abstains
        self._ledger.changed.fire()

    def has_forgotten(self, hello: Hello) -> bool:
        """Whether a peer remembers votes that this device does not, leaving out those before its last renewal."""
        return hello.tip >= (self._renewed_in.get() or 0) and not self.clone_detector.remembers(hello.your_counter)

    def counter(self) -> VoteCounter:
        """Returns the counter to tell peers. A copy that abstains tells 0, as the copy that votes knows no other."""
        return VoteCounter(self.clone_detector.counter.run_id, 0) if self.abstains else self.clone_detector.counter

    def note_forgetfulness(self) -> None:
        if not self.abstains:
            self._store.write([self._table.put(b"", True)])
            self.abstains, self._caught_up_with = True, {self._identity.id}
            self._renew()

    def hear(self, renewal: Signed[Renewal]) -> None:
        tip = self._ledger.tip
        is_news = renewal.body.device != self._identity.id and not self._ledger.chain.is_applied(renewal.id)
        if is_news and is_from_member(renewal, tip.volume, tip.roster):
            self.renewals[renewal.body.device] = renewal
            self._ledger.changed.fire()

    def rows_for(self, commit: Commit) -> list[RowChange]:
        rows = [self.clone_detector.row_to_forget(renewal.body.device) for renewal in _renewals_in(commit)]
        if (last := self._last_own(commit)) is not None:
            rows.append(self._table.put(b"", last != self._awaited))
            rows.append(self._renewed_in.put(b"", commit.versions[-1].body.number))
        return rows

    def note_installed(self, commit: Commit) -> None:
        chain, roster = self._ledger.chain, self._ledger.roster
        self.renewals = {
            id: each for id, each in self.renewals.items() if id in roster and not chain.is_applied(each.id)
        }
        if self.abstains and commit.versions[-1].body.proposer == self._identity.id and commit.certificate.takeover:
            self.force_voting()  # nothing can have been promised in a generation that it has just begun
        if (last := self._last_own(commit)) is None:
            return
        self.abstains = last != self._awaited
        self._is_forced &= self._identity.id in self.renewals
        if not self.abstains:
            log.info("this device votes again")
        elif self._identity.id not in self.renewals and not self.is_displaced:
            log.warning("another copy of this device has taken over its vote")
            self._displaced_at_s = time.monotonic()

    def _last_own(self, commit: Commit) -> Digest | None:
        return next((each.id for each in reversed(_renewals_in(commit)) if each.body.device == self._identity.id), None)

    def _renew(self) -> None:
        log.warning("this device's state is a copy, so it abstains until the others have confirmed it")
        renewal = sign(self._identity, Renewal(self._ledger.tip.volume, self._identity.id, os.urandom(16)))
        self.renewals[self._identity.id], self._awaited, self._displaced_at_s = renewal, renewal.id, None
        self._ledger.changed.fire()


def _renewals_in(commit: Commit) -> list[Signed[Renewal]]:
    return [renewal for version in commit.versions for renewal in version.body.renewals]
