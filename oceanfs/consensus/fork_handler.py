"""What to do on meeting another history: follow it if it is of a later generation, and otherwise halt."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress

from oceanfs.blocks.store import RowChange, Store
from oceanfs.consensus.branch import ForeignBranch, check_key
from oceanfs.consensus.elections import Elections
from oceanfs.consensus.republishing import orphans_beyond
from oceanfs.consensus.takeover import merge_fork
from oceanfs.history.chain import MissingVersion
from oceanfs.history.orphan import OrphanedWork
from oceanfs.history.update import Update
from oceanfs.history.version import Tip, Vguid
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.motions import Motions
from oceanfs.net.messages import DivergentHistory, Forked, Hello, Landmark
from oceanfs.voting.catch_up import HistoryStep, SkippingCommit, commit_of
from oceanfs.voting.divergence import Line, cannot_be_one_history, first_divergence, passes_through
from oceanfs.voting.version_run import InvalidRun, check_commit

log = logging.getLogger(__name__)

Republish = Callable[[int, Tip], tuple[list[Signed[Update]], list[OrphanedWork], list[RowChange]]]
"""Makes the work beyond a version into updates on a new tip, or into orphans. It also returns rows to write."""


class ForkHandler:
    """Compares other devices' histories with this one's, and acts on any that parts from it."""

    def __init__(
        self,
        identity: Identity,
        store: Store,
        ledger: Ledger,
        elections: Elections,
        motions: Motions,
        republish: Republish | None,
    ) -> None:
        self._own_id, self._ledger, self._elections, self._motions = identity.id, ledger, elections, motions
        self._identity, self._store, self._republish = identity, store, republish

        self.is_left_behind = False
        """Whether there is a later generation that this device cannot follow, as when it is no member there."""
        self.unknown_to: set[DeviceId] = set()
        """The members that did not know this device, at a version by which it had joined."""
        self.doubted: set[DeviceId] = set()
        """The members whose history is to be compared with this one when they next connect."""

    def disagrees_with(self, number: int, vguid: Vguid) -> bool:
        return (known := self._ledger.chain.find(number)) is not None and known.id != vguid

    def may_differ_from(self, hello: Hello) -> bool:
        """Whether a device that is behind may have another history. A version that is not here cannot be compared."""
        if self._ledger.chain.find(hello.tip) is None:
            return hello.generation != self._ledger.tip.generation
        return self.disagrees_with(hello.tip, hello.vguid)

    def branch(self) -> ForeignBranch:
        return ForeignBranch(self._ledger)

    def note_unrecognised(self, by: DeviceId, their_tip: int) -> None:
        if their_tip >= 0 and self._own_id in self._ledger.chain.roster_at(min(their_tip, self._ledger.tip.number)):
            self.unknown_to.add(by)

    def parts_from(self, step: HistoryStep) -> bool:
        """Whether a step contradicts this history. It must begin no later than the tip."""
        chain, first = self._ledger.chain, step.versions[0].body
        if isinstance(step, SkippingCommit) and step.base.body.number > chain.tip.number:
            return not step.continues(chain.tip)
        if first.previous is not None and self.disagrees_with(first.number - 1, first.previous):
            return True
        comparable = (each for each in step.versions if each.body.number <= chain.tip.number)
        return any(not chain.has_version(each) and not chain.gap_holding(each.body.number) for each in comparable) or (
            self.disagrees_with(step.last.number, commit_of(step).id)
        )

    def landmarks(self) -> DivergentHistory:
        """Names versions that are ever further apart, from the tip back. Strangers may not see version 0's id."""
        chain, tip = self._ledger.chain, self._ledger.tip.number
        numbers = {max(tip + 1 - (1 << power), 0) for power in range(tip.bit_length() + 1)}
        # The version before a stretch is one that the policy keeps, so the other device will have it too.
        numbers = {each if (at := chain.pruned.covering(each)) is None else at.low - 1 for each in numbers} | {tip}
        versions = filter(None, map(chain.find, sorted(numbers - {0})))
        return DivergentHistory(tuple(Landmark(each.body.number, each.id) for each in versions))

    def branch_for(self, theirs: DivergentHistory, *, to_tip: bool = False) -> Iterator[SkippingCommit]:
        """Yields the commits from the last common landmark to beyond the fork, and on to this generation's start."""
        ledger, marks, tip = self._ledger, theirs.marks, self._ledger.tip
        shared = (m.number for m in marks if (own := ledger.chain.find(m.number)) and own.id == m.vguid)
        common = max(shared, default=0)
        differing = (m.number for m in marks if m.number > common and ledger.chain.find(m.number))
        stop = min(differing, default=max((mark.number for mark in marks), default=0) + 1)
        for commit in self._line_from(common):
            yield commit
            is_enough = not to_tip and commit.last.number >= stop and commit.last.generation >= tip.generation
            if is_enough or ledger.tip.generation != tip.generation:
                return

    def _line_from(self, number: int) -> Iterator[SkippingCommit]:
        """Yields the commits that are not pruned, from the last that ends no later than a version's does."""
        chain, commits = self._ledger.chain, self._ledger.commits
        number = number if (stretch := chain.pruned.holding(number)) is None else stretch.low
        if number and chain.has_commit(number):
            number = commits.run_start(number) - 1
        while number < chain.tip.number:
            step = commits.step_after(number)
            yield step if isinstance(step, SkippingCommit) else SkippingCommit(chain.version(number), step)
            number = step.last.number

    def take_if_continuing(self, branch: ForeignBranch, sender: DeviceId) -> bool:
        """Installs a branch's new commits if it passes through this device's tip, and returns whether it does."""
        if continues := passes_through(branch.line, self._ledger.tip.version):
            for step in branch.line:
                if step.last.number > self._ledger.tip.number:
                    self._elections.accept_skipping(step, sender)
        return continues

    def consider(self, branch: ForeignBranch, sender: DeviceId) -> None:
        """Takes all of a branch, which may part from this device's history."""
        ledger, theirs, tip = self._ledger, branch.line, branch.tip
        if tip is None or self.take_if_continuing(branch, sender) or tip.generation < ledger.tip.generation:
            return
        if tip.generation > ledger.tip.generation:
            self._follow(theirs, tip)
        elif (fork := self._proof_against(theirs)) is not None and sender in ledger.roster:
            self._stop(fork)
        elif fork is not None and sender in tip.roster:
            self._merge_into(theirs, tip)

    def _proof_against(self, theirs: Line) -> Forked | None:
        ours: list[SkippingCommit] = []
        for commit in self._line_from(theirs[0].base.body.number):
            ours.append(commit)
            if commit.last.number > theirs[-1].last.number:
                break
        if (found := first_divergence(ours, theirs)) is None:
            return None
        earlier, one, other = found
        return Forked(one.commit, other.commit, (one.base, other.base), None if earlier is one else earlier)

    def _merge_into(self, theirs: Line, tip: Tip) -> None:
        """Ends a fork on the other side, where a device has joined that a generation begun here would leave out."""
        has_all = all(member.id in tip.roster for member in self._ledger.roster.members)
        if has_all and tip.roster.may_take_over(self._own_id):
            log.warning("beginning a new generation on a history that this device had forgotten")
            commit = merge_fork(self._identity, tip)
            self._follow([*theirs, SkippingCommit(tip.version, commit)], tip.after(commit.versions[-1]))

    def _last_shared(self, theirs: Line) -> int:
        """Returns the last version here, at the end of a commit or a stretch, whose work the other history has too."""
        first = theirs[0]
        known = (each for each in (first.versions[-1], first.base) if self._ledger.chain.find(each.body.number) == each)
        if (shared := next((each.body.number for each in known), None)) is None:
            raise InvalidRun("Another history was offered that does not begin in this one.")
        with suppress(MissingVersion):
            for commit in self._line_from(shared):
                for version in (commit.base, commit.versions[-1]):
                    if version.body.number > shared and not passes_through(theirs, version):
                        return shared
                    shared = max(shared, version.body.number)
        return shared

    def hear(self, fork: Forked) -> None:
        """Takes the proof of a fork from a device that has met both sides. One in an earlier generation is settled."""
        ledger, commits = self._ledger, (fork.one, fork.other)
        if ledger.is_halted or {commit.last.generation for commit in commits} != {ledger.tip.generation}:
            return
        bases = fork.bases or [ledger.chain.find(commit.versions[0].body.number - 1) for commit in commits]
        proof = [SkippingCommit(base, commit) for base, commit in zip(bases, commits, strict=False) if base]
        proof += filter(None, [fork.earlier])
        for each in proof:
            roster = ledger.chain.roster_named(each.base.body.roster_id)
            is_current = each.last.generation == ledger.tip.generation and each.last.volume == ledger.tip.volume
            if roster is None or not is_current or each.commit.base != each.base.id:
                return
            check_commit(each.commit, Tip(each.base, roster))
            check_key(each.commit, roster, ledger.roster)
        if cannot_be_one_history(proof):
            self._stop(fork)

    def _stop(self, fork: Forked) -> None:
        if not self._ledger.is_halted:
            log.warning("there are two versions %d, so commits are halted", fork.one.versions[0].body.number)
            self._ledger.note_fork(fork)

    def _follow(self, theirs: Line, tip: Tip) -> None:
        base = self._last_shared(theirs)
        steps = [step for step in theirs if step.last.number > base]
        has_gap = any(gap.high > base for gap in self._ledger.chain.gaps)  # which could hide its own work
        if self._own_id not in tip.roster or (has_gap and tip.roster.may_write(self._own_id)):
            self.is_left_behind = True
            return
        log.warning("following generation %d, which parts from this one after version %d", tip.generation, base)
        ledger, republish = self._ledger, self._republish
        updates, orphans, rows = (
            republish(base, tip) if republish else ([], orphans_beyond(self._store, ledger, base), [])
        )
        changes = (ledger.chain.version(each).body.change for each in ledger.chain.numbers_from(base + 1))
        undone = [motion for change in changes if change is not None for motion in change.motions]
        self._elections.start_over(base, steps, updates, [*rows, *ledger.orphans.rows_to_add(orphans)])
        self._motions.move_again(undone)
