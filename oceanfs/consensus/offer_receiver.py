"""Takes in other devices' updates and candidates, whether they come over a connection or in a bundle."""

from collections.abc import Callable, Sequence

from oceanfs.consensus.elections import Elections
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.update import Update, is_from_writer
from oceanfs.history.version import VOIDED_COUNTERS
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.peer_progress import PeerProgress
from oceanfs.net.messages import NewUpdate
from oceanfs.peers.peers import Peer
from oceanfs.transfer.replicator import Replicator
from oceanfs.voting.version_run import Candidate, check_candidate

Offer = NewUpdate | Candidate


class OfferReceiver:
    """Decides which offers are wanted, checks them, and accepts them once their blocks are here."""

    def __init__(
        self, ledger: Ledger, elections: Elections, replicator: Replicator, peer_progress: PeerProgress
    ) -> None:
        self._ledger, self._elections, self._replicator, self._peer_progress = (
            ledger,
            elections,
            replicator,
            peer_progress,
        )
        self.discard_listeners: list[Callable[[list[Update]], object]] = []
        """These are called with the updates whose blocks were fetched in vain, as when their commit came first."""

    def is_wanted(self, offer: Offer) -> bool:
        if isinstance(offer, NewUpdate):
            made, ledger = offer.update.body, self._ledger
            is_old = not made.guard and made.counter <= ledger.tip.version.body.vector[made.writer]
            may_be_in_gap = is_old and ledger.chain.gaps
            is_known = ledger.pending.is_known(offer.update.id) or ledger.chain.pruned.includes(made)
            return not (may_be_in_gap or is_known or self._was_writer(made.writer))
        is_new = offer.base == self._ledger.tip.version.id and offer.id not in self._elections.candidates
        can_judge = not self._replicator.is_lazy and not self._ledger.chain.gaps
        return is_new and can_judge and self._elections.has_room_for(offer)

    def _was_writer(self, device: DeviceId) -> bool:
        """An honest peer may have sent a former writer's update before it learnt of the version that voided it."""
        tip = self._ledger.tip
        return not tip.roster.may_write(device) and tip.version.body.vector[device] >= VOIDED_COUNTERS

    def check(self, offer: Offer) -> None:
        tip = self._ledger.tip
        if isinstance(offer, Candidate):
            check_candidate(offer, tip, self._ledger.chain.is_applied, self._ledger.chain.pruned)
        elif not is_from_writer(offer.update, tip.volume, tip.roster):
            raise Malformed("An update is not signed by a writer.")

    def _may_have_expired_base(self, offer: Offer) -> bool:
        """If so, a block that nobody has may have been collected. That is no damage: the writer does without it."""
        updates = (offer.update,) if isinstance(offer, NewUpdate) else offer.updates
        if any(each.body.repeats and not self._replicator.has(each.body.before.name) for each in updates):
            return True  # Its base may be in an abandoned history, of whose numbers its writer's mark says nothing.
        below = self._ledger.retained.wanted_gone_below
        return bool(below) and any(self._peer_progress.passed(each.body.writer) < below for each in updates)

    async def take(self, offers: Sequence[Offer], source: Peer | None) -> list[Offer]:
        """Fetches the blocks of checked offers, then accepts those that are still wanted, and returns them."""
        wanted = list(filter(self.is_wanted, offers))
        try:
            may_give_up = not any(map(self._may_have_expired_base, wanted))
            await self._replicator.acquire(wanted, source, may_give_up=may_give_up)
        finally:
            fetched = (
                each for each in wanted if isinstance(each, NewUpdate) and each.update.id not in self._ledger.pending
            )
            if discarded := [each.update.body for each in fetched if not self.is_wanted(each)]:
                for listener in self.discard_listeners:
                    listener(discarded)
        if source is not None and source.scope.cancel_called:
            return []  # This device may have followed a new generation, in which these could never commit.
        wanted = list(filter(self.is_wanted, offers))
        may_write = self._ledger.roster.may_write  # a writer may have been demoted while its blocks came
        wanted = [offer for offer in wanted if isinstance(offer, Candidate) or may_write(offer.update.body.writer)]
        if updates := {offer.update.id: offer.update for offer in wanted if isinstance(offer, NewUpdate)}:
            self._ledger.add_updates(list(updates.values()))
        for offer in wanted:
            if isinstance(offer, Candidate):
                self._elections.offer(offer)
        return wanted
