"""What to do on meeting another history: follow it if it is of a later generation, and otherwise halt."""

import logging
from collections.abc import Callable, Iterator, Sequence

from oceanfs.blocks.store import RowChange
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.republishing import orphans_beyond
from oceanfs.history.orphan import OrphanedWork
from oceanfs.history.roster import Roster
from oceanfs.history.update import Update
from oceanfs.history.version import Tip, Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.net.messages import DivergentHistory, Forked, Hello, Landmark
from oceanfs.voting.version_run import Commit, InvalidRun, check_commit

log = logging.getLogger(__name__)

MAX_BRANCH_VERSIONS, MAX_BRANCH_BYTES = 100_000, 256 << 20
Republish = Callable[[int, Tip], tuple[list[Signed[Update]], list[OrphanedWork], list[RowChange]]]
"""Makes the work beyond a version into updates on a new tip, or into orphans. It also returns rows to write."""


class ForkHandler:
    """Compares other devices' histories with this one's, and acts on any that parts from it."""

    def __init__(
        self, own_id: DeviceId, ledger: Ledger, elections: Elections, motions: Motions, republish: Republish | None
    ) -> None:
        self._own_id, self._ledger, self._elections, self._motions = own_id, ledger, elections, motions
        self._republish = republish

        self.is_left_behind = False
        """Whether there is a later generation that this device cannot follow, as when it is no member there."""
        self.unknown_to: set[DeviceId] = set()
        """The members that did not know this device, at a version by which it had joined."""

    def disagrees_with(self, number: int, vguid: Vguid) -> bool:
        return (known := self._ledger.chain.find(number)) is not None and known.id != vguid

    def may_differ_from(self, hello: Hello) -> bool:
        """Whether a device that is behind may have another history. A version in a gap here cannot be compared."""
        if self._ledger.chain.find(hello.tip) is None:
            return hello.generation != self._ledger.tip.generation
        return self.disagrees_with(hello.tip, hello.vguid)

    def note_unrecognised(self, by: DeviceId, their_tip: int) -> None:
        if their_tip >= 0 and self._own_id in self._ledger.chain.tip_at(min(their_tip, self._ledger.tip.number)).roster:
            self.unknown_to.add(by)

    def parts_from(self, commit: Commit) -> bool:
        """Whether a commit contradicts this history. The commit must begin no later than just after the tip."""
        first = commit.versions[0]
        if first.body.previous is None:
            return False
        number = first.body.number
        return self.disagrees_with(number - 1, first.body.previous) or any(
            self.disagrees_with(version.body.number, version.id) for version in commit.versions
        )

    def landmarks(self) -> DivergentHistory:
        """Names versions that are ever further apart, from the tip back to version 0."""
        tip = self._ledger.tip.number
        numbers = sorted({max(tip + 1 - (1 << power), 0) for power in range(tip.bit_length() + 1)})
        versions = filter(None, map(self._ledger.chain.find, numbers))
        return DivergentHistory(tuple(Landmark(each.body.number, each.id) for each in versions))

    def branch_for(self, theirs: DivergentHistory) -> Iterator[Commit]:
        """Yields the commits from the last common landmark to beyond the fork, and on to this generation's start."""
        ledger, marks = self._ledger, theirs.marks
        shared = (m.number for m in marks if (own := ledger.chain.find(m.number)) and own.id == m.vguid)
        common = max(shared, default=0)
        stop = min((mark.number for mark in marks if mark.number > common), default=common + 1)
        number, generation, tip = ledger.run_start(common + 1) - 1, -1, ledger.tip
        while ledger.tip.generation == tip.generation and number < tip.number:
            if number >= stop and generation >= tip.generation:
                return
            yield (commit := ledger.commit_after(number))
            number, generation = commit.versions[-1].body.number, commit.versions[-1].body.generation

    def consider(self, commits: Sequence[Commit]) -> None:
        """Takes consecutive commits of a history that may part from this device's."""
        ledger = self._ledger
        known = [place for place, each in enumerate(commits, 1) if ledger.chain.numbers_named(each.id.hex())]
        commits = commits[max(known, default=0) :]
        if not commits:
            return
        base = commits[0].versions[0].body.number - 1
        if not 0 <= base <= ledger.tip.number:
            raise InvalidRun("Another history was offered that does not begin in this one.")
        tip = start = ledger.chain.tip_at(base)
        for commit in commits:
            check_commit(commit, tip)
            self._check_key(commit, start.roster)
            tip = tip.after(commit.versions[-1])
        if base == ledger.tip.number:
            for commit in commits:
                self._elections.accept(commit)
        elif tip.generation > ledger.tip.generation:
            self._follow(base, commits, tip)
        elif tip.generation == ledger.tip.generation:
            self._stop(Forked(ledger.commit_after(base), commits[0]))

    def hear(self, fork: Forked) -> None:
        """Takes the proof of a fork from a device that has met both sides. One in an earlier generation is settled."""
        ledger, base = self._ledger, fork.one.versions[0].body.number - 1
        generations = {commit.versions[-1].body.generation for commit in (fork.one, fork.other)}
        if not self._ledger.is_halted and generations == {ledger.tip.generation} and 0 <= base <= ledger.tip.number:
            start = ledger.chain.tip_at(base)
            if fork.one.id != fork.other.id and fork.one.base == start.version.id:
                for commit in (fork.one, fork.other):
                    check_commit(commit, start)
                    self._check_key(commit, start.roster)
                self._stop(fork)

    def _check_key(self, commit: Commit, then: Roster) -> None:
        """A voided recovery key, or a former admin's key, must not work by going back to when it was good."""
        key = None if commit.certificate.takeover is None else commit.certificate.takeover.body.key
        if key is not None and then.can_begin_generation(key) and not self._ledger.roster.can_begin_generation(key):
            raise InvalidRun("Another history was begun with a key that has been voided.")

    def _stop(self, fork: Forked) -> None:
        if not self._ledger.is_halted:
            log.warning("there are two versions %d, so commits are halted", fork.one.versions[0].body.number)
            self._ledger.note_fork(fork)

    def _follow(self, base: int, commits: Sequence[Commit], tip: Tip) -> None:
        has_gap = any(gap.high > base for gap in self._ledger.chain.gaps)  # which could hide its own work
        if self._own_id not in tip.roster or (has_gap and tip.roster.may_write(self._own_id)):
            self.is_left_behind = True
            return
        log.warning("following generation %d, which parts from this one after version %d", tip.generation, base)
        ledger, republish = self._ledger, self._republish
        updates, orphans, rows = republish(base, tip) if republish else ([], orphans_beyond(ledger, base), [])
        changes = (each.body.change for each in map(ledger.chain.find, range(base + 1, ledger.tip.number + 1)) if each)
        undone = [motion for change in changes if change is not None for motion in change.motions]
        self._elections.start_over(base, commits, updates, [*rows, *ledger.orphans.rows_to_add(orphans)])
        self._motions.move_again(undone)
