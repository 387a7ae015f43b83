"""Keeps one device from destroying the past on the others: it defers drops and purges, and keeps safeguards."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice, takewhile

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.space import DiskFull
from oceanfs.history.chain import MissingVersion
from oceanfs.history.policy import DAY_S, HOUR_S, SECOND_NS, ThinningPass
from oceanfs.history.purge import Purge
from oceanfs.history.retained import LocalRetention
from oceanfs.history.safeguard import REVIEW_NS, DeferredDrop, LateReplacement, Loss, Safeguard
from oceanfs.history.spans import VersionSpan
from oceanfs.history.thinned import ThinnedVersions
from oceanfs.history.version import Tip
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.voting.version_run import MAX_RUN_VERSIONS

MAX_SAFEGUARDS = 16
"""For each kind of loss. The oldest stay, so that no run of later changes can push one out."""
MAX_HEARD = 8
"""A peer's safeguards are taken only while there are fewer than this of their kind, which leaves room for one's own."""
MAX_DEFERRED = 64
CLOCK_SLACK_NS = DAY_S * SECOND_NS
MAX_REPLACED_LATE = 32
MIN_SHOWN_NS, LATE_NS = 60 * SECOND_NS, HOUR_S * SECOND_NS


class PastKeeper:
    """Decides when a drop of history or a purge takes effect on this device, and which safeguards it has.

    One by an admin, or by this device, takes effect at once. Any other waits for an admin's ruling, or for a week.
    """

    def __init__(
        self, own_id: DeviceId, ledger: Ledger, clock_ns: Callable[[], int], is_whole: Callable[[Bguid], bool]
    ) -> None:
        self._own_id, self._ledger, self._retained, self._clock_ns = own_id, ledger, ledger.retained, clock_ns
        self._is_whole = is_whole
        self._followed: object = None
        self._follow()
        self._tip, self._tip_since_ns = ledger.tip, 0
        ledger.listeners.append(lambda _: self._follow_commit())

    async def run(self) -> None:
        """Follows what no commit announces, such as a gap that has been filled."""
        while True:
            await self._ledger.changed.until_changed(self._situation, self._situation())
            self._follow()

    def safeguard(self, number: int, loss: Loss, device: DeviceId) -> None:
        self._add([Safeguard(number, loss, device, self._clock_ns() + loss.kept_for_ns)], MAX_SAFEGUARDS)

    def hear(self, safeguards: Iterable[Safeguard]) -> None:
        """Takes a peer's safeguards, since a device with no key cannot see what a change did."""
        latest_ns = self._clock_ns() + CLOCK_SLACK_NS
        credible = (each for each in safeguards if each.until_ns <= latest_ns + each.loss.kept_for_ns)
        self._add(credible, MAX_HEARD)

    def expire(self, now_ns: int) -> None:
        """Ends the safeguards, and carries out the drops and purges, whose time is up."""
        local = self._retained.local
        floor = max([local.floor, *(each.kept_from for each in local.deferred if each.until_ns <= now_ns)])
        safeguards = tuple(each for each in local.safeguards if each.until_ns > now_ns)
        if (floor, safeguards) != (local.floor, local.safeguards):
            deferred = tuple(each for each in local.deferred if each.kept_from > floor)
            self._ledger.retain(
                replace(local, floor=floor, safeguards=safeguards, deferred=deferred, expired_ns=now_ns)
            )
        if (late := tuple(each for each in local.replaced_late if each.until_ns > now_ns)) != local.replaced_late:
            self._ledger.retain(replace(self._retained.local, replaced_late=late))
        guarded_from = min((each.number for each in safeguards if each.loss is Loss.MASS_CHANGE), default=math.inf)
        waiting = self._retained.purges.waiting
        if due := list(takewhile(lambda each: each.until_ns <= now_ns and each.purge.below <= guarded_from, waiting)):
            self._carry_out_up_to(due[-1].purge)

    def obeys(self, purge: Purge) -> bool:
        return self._trusts(purge.device, is_admin=purge.by_admin) or self._is_settled(purge.number)

    def carry_out_purges(self) -> None:
        """Lets the purges that this device obeys take effect, and with each all those before it."""
        if due := [each.purge for each in self._retained.purges.waiting if self.obeys(each.purge)]:
            self._carry_out_up_to(due[-1])

    def _carry_out_up_to(self, last: Purge) -> None:
        retained = self._retained
        due = [each for each in retained.purges.waiting if each.purge.number <= last.number]
        unlisted = (number for each in due for number in retained.unlisted_by(each.purge))
        purges = tuple(each.carried_out() if each in due else each for each in retained.local.purges)
        self._ledger.retain(replace(retained.without(VersionSpan(n, n + 1) for n in unlisted), purges=purges))

    def _trusts(self, device: DeviceId, *, is_admin: bool) -> bool:
        return is_admin or device == self._own_id

    def _is_settled(self, number: int) -> bool:
        """Whether an admin has confirmed what that version did to the past, or this device joined after it."""
        member = self._ledger.roster.record_of(self._own_id)
        return number <= max(self._ledger.roster.rulings.confirmed_up_to, 0 if member is None else member.joined)

    def _add(self, safeguards: Iterable[Safeguard], limit: int) -> None:
        ledger, local = self._ledger, self._retained.local
        kept = list(local.safeguards)
        for new in safeguards:
            alike = [each.number for each in kept if each.loss is new.loss]
            is_open = ledger.roster.rulings.confirmed_up_to <= new.number < ledger.tip.number
            is_own_wish = new.loss is Loss.DELETED_SNAPSHOT and new.device == self._own_id
            is_new = len(alike) < limit and new.number not in alike and new.until_ns > local.expired_ns
            if is_open and is_new and not is_own_wish and self._retained.is_kept(new.number):
                kept.append(new)
        with suppress(DiskFull):
            ledger.retain(replace(local, safeguards=tuple(kept)))

    def _situation(self) -> object:
        ledger = self._ledger
        return ledger.tip.version.body.kept_from, ledger.roster.rulings, len(ledger.chain.gaps), ledger.rewinds

    def _follow_commit(self) -> None:
        earlier, since_ns = self._tip, self._tip_since_ns
        self._tip, self._tip_since_ns = self._ledger.tip, self._clock_ns()
        self._follow()
        if earlier.generation == self._tip.generation:
            with suppress(DiskFull):
                self._keep_dropped(earlier.roster.thinnings)
                if self._tip_since_ns - since_ns > MIN_SHOWN_NS:  # and not just passed through in catching up
                    self._keep_if_replaced_late(earlier, self._tip_since_ns)

    def _keep_dropped(self, earlier: tuple[ThinningPass, ...]) -> None:
        """A roster lists only the latest passes. What an earlier one dropped counts as given up, and peers are told."""
        retained, listed = self._retained, self._ledger.roster.thinnings
        if earlier == listed:
            return
        if lost := [each for each in earlier if not any(later.covers(each) for later in listed)]:
            thinned, local = ThinnedVersions(self._ledger.chain, lost), retained.local
            numbers = retained.numbers(0, max(each.below for each in lost))
            spans = [VersionSpan(each, each + 1) for each in numbers if not thinned.keeps(each)]
            self._ledger.retain(replace(local, forgone=local.forgone.joined(spans)))

    def _keep_if_replaced_late(self, earlier: Tip, now_ns: int) -> None:
        """Work that was done apart has the time at which it was written, so the policy could drop at once the very
        state that a person here has seen until now. That state gets the policy's first span from now.
        """
        ledger, local, all_s = self._ledger, self._retained.local, self._ledger.roster.retention.tiers[0].for_s
        if all_s is None or now_ns - earlier.version.body.time_ns < LATE_NS or not self._holds(earlier):
            return
        until_ns = now_ns + all_s * SECOND_NS
        if ledger.chain.gaps or not self._retained.lasts(earlier.number, until_ns - LATE_NS):
            late = (*local.replaced_late, LateReplacement(earlier.number, until_ns))
            ledger.retain(replace(local, replaced_late=late[-MAX_REPLACED_LATE:]))

    def _holds(self, tip: Tip) -> bool:
        member = tip.roster.record_of(self._own_id)
        return member is not None and not member.lazy and self._is_whole(tip.version.body.root.name)

    def _follow(self) -> None:
        if self._followed != (situation := self._situation()):
            with suppress(DiskFull):
                self._ledger.retain(self._reviewed(self._retained.local))
                self._followed = situation

    def _reviewed(self, local: LocalRetention) -> LocalRetention:
        """Returns `local` after every drop and ruling that has committed."""
        rulings = self._ledger.roster.rulings
        floor, released_below = max(local.floor, rulings.floor), rulings.confirmed_up_to
        known, deferred = {each.kept_from: each for each in local.deferred}, list[DeferredDrop]()
        for number in islice(self._drops_after(max(floor, rulings.undone_up_to)), MAX_RUN_VERSIONS + MAX_DEFERRED):
            droppers, is_trusted = self._droppers(number)
            if is_trusted or self._is_settled(number):
                floor, released_below = number, max(released_below, number if is_trusted else 0)
                break
            until_ns = known[number].until_ns if number in known else self._clock_ns() + REVIEW_NS
            deferred.insert(0, DeferredDrop(number, next(iter(droppers), None), until_ns))
        safeguards = tuple(each for each in local.safeguards if each.number >= released_below)
        return replace(local, floor=floor, safeguards=safeguards, deferred=tuple(deferred[-MAX_DEFERRED:]))

    def _drops_after(self, floor: int) -> Iterator[int]:
        """Yields the versions that dropped history, newest first, as far as they are not hidden in a gap."""
        number = self._ledger.tip.version.body.kept_from
        with suppress(MissingVersion):
            while number > floor:
                yield number
                number = self._ledger.chain.version(number - 1).body.kept_from

    def _droppers(self, number: int) -> tuple[list[DeviceId], bool]:
        """Returns who dropped history in this version, and whether this device obeys one of them at once."""
        with suppress(MissingVersion):
            chain = self._ledger.chain
            droppers = [stamp.writer for stamp in chain.version(number).body.applied if stamp.drops_history]
            roster = chain.roster_at(number - 1)
            return droppers, any(self._trusts(each, is_admin=roster.is_admin(each)) for each in droppers)
        return [], False
