"""What has committed, what is tentative and who holds the currency, moved forward together."""

import enum
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from oceanfs.blocks.losses import FORGETFUL
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.history.chain import Chain, HistoryGap
from oceanfs.history.orphan import OrphanTable
from oceanfs.history.pending import PendingUpdates
from oceanfs.history.pruned import PrunedStretch, is_plain_between
from oceanfs.history.retained import LocalRetention, RetainedVersions
from oceanfs.history.roster import Roster
from oceanfs.history.thinned import drops_all
from oceanfs.history.transfer import Transfer
from oceanfs.history.units import union
from oceanfs.history.update import Update
from oceanfs.history.version import Tip, VersionRecord
from oceanfs.keys.signed import Digest, Signed
from oceanfs.ledger.commit_log import CommitLog
from oceanfs.ledger.unsent import UnsentUpdates
from oceanfs.net.messages import Forked
from oceanfs.runtime.signal import Signal
from oceanfs.voting.catch_up import HistoryReply, HistoryStep, SkippingCommit, commit_of, start_of
from oceanfs.voting.currency import assert_conserved
from oceanfs.voting.holdings import Holdings
from oceanfs.voting.version_run import Commit, InvalidRun, check_commit

CommittedUpdates = list[tuple[Signed[VersionRecord], Signed[Update]]]


class UpdateState(enum.StrEnum):
    """What has become of an update."""

    TENTATIVE = "tentative"
    COMMITTED = "committed"
    ABORTED = "aborted"


@dataclass(frozen=True, slots=True)
class _Halt:
    generation: int
    fork: Forked


class Ledger:
    """The committed versions with their certificates, the tentative updates, and who holds the voting weight."""

    def __init__(self, store: Store, genesis: Signed[VersionRecord] | None = None) -> None:
        self._store, self.chain = store, Chain(store, genesis)
        self.commits = CommitLog(store, self.chain)
        if store.get(FORGETFUL) is not None and len(self.roster.members) > 1:
            self.commits.ask_for_lost()
        self.pending, self.orphans = PendingUpdates(store, self.chain), OrphanTable(store, self.chain)
        self.retained = RetainedVersions(store, self.chain)
        self._transfers = Table(store, "transfers", tuple[Signed[Transfer], ...])
        self.holdings = Holdings(self.tip, self._transfers.get() or ())
        self.listeners: list[Callable[[CommittedUpdates], object]] = []
        """These are called at once after each commit, with the pending updates that it applied."""
        self.recorders: list[Callable[[CommittedUpdates], Iterable[RowChange]]] = []
        """These are called just before each commit, with the updates that it applies. It writes their rows too."""
        self.changed = Signal()
        """Fires when the history changes, or anything that waits to enter it: an update, a motion or an admission."""
        self.unsent = UnsentUpdates(store, self.pending, self.changed)
        self._halts = Table(store, "fork", _Halt)
        self._halt = self._halts.get()
        self.rewind_listeners: list[Callable[[], object]] = []
        """Called when versions have been abandoned for a later generation's, whose numbers mean other versions."""
        self.rewinds = 0
        self.held: list[int] = []
        """The versions that `holding` keeps from being pruned."""

    @property
    def tip(self) -> Tip:
        return self.chain.tip

    @property
    def roster(self) -> Roster:
        return self.chain.tip.roster

    @property
    def fork(self) -> Forked | None:
        """The proof that this generation has two versions of one number. While there is one, nothing commits."""
        return self._halt.fork if self._halt and self._halt.generation == self.tip.generation else None

    @property
    def is_halted(self) -> bool:
        return self.fork is not None

    def note_fork(self, fork: Forked) -> None:
        halt = _Halt(self.tip.generation, fork)
        self._store.write([self._halts.put(b"", halt)])
        self._halt = halt
        self.changed.fire()

    def add_updates(self, updates: Sequence[Signed[Update]], along: Iterable[RowChange] = ()) -> None:
        self.pending.add(updates, along)
        self.changed.fire()

    def supersede_updates(self, updates: Sequence[Signed[Update]], along: Iterable[RowChange]) -> None:
        self.pending.supersede(updates, along)
        self.changed.fire()

    def replace_updates(self, successors: Mapping[Digest, Signed[Update]], along: Iterable[RowChange]) -> None:
        self.pending.replace(successors, along)
        self.changed.fire()

    def retain(self, local: LocalRetention) -> None:
        if self.retained.set_local(local):
            self.changed.fire()

    def thin(self, at_ns: int, below: int) -> None:
        self.retained.thin(at_ns, below)
        self.changed.fire()

    def is_news(self, commit: Commit) -> bool:
        """Checks a commit from elsewhere. Returns True if it is the next one, and False if it is here already."""
        number = commit.versions[-1].body.number
        if number > self.tip.number:
            check_commit(commit, self.tip)
            return True
        if (known := self.chain.find(number)) is not None and known.id != commit.id:
            raise InvalidRun(f"Another device has a different version {number}.")
        return False

    def install(self, commit: Commit, along: Iterable[RowChange] = ()) -> None:
        _assert_follows(commit, self.tip)
        run, pending = commit.versions, self.pending
        applied = ((version, stamp.update) for version in run for stamp in version.body.applied)
        settled = [(version, pending[update]) for version, update in applied if update in pending]
        recorded = [row for recorder in self.recorders for row in recorder(settled)]
        self.chain.extend(run, [self.commits.row_for(commit), *pending.rows_settled_by(run), *recorded, *along])
        pending.settle(run)
        self.orphans.settle()
        self._moved_on(commit, settled)

    def skip_to(self, later: Tip) -> None:
        """Jumps ahead, and forgets the tentative updates, which may have committed. None may be this device's own."""
        self._skip(later, self.pending.rows_to_replace([]))

    def skip(self, skipping: SkippingCommit, along: Iterable[RowChange] = ()) -> None:
        """Checks a commit that lies ahead, and goes to its base, leaving a gap. The caller then installs it."""
        tip, later = self.tip, Tip(skipping.base, self.roster)
        skipping.check(tip)
        if skipping.pruned_from is None:
            settled = self.pending.rows_to_replace([])
        elif skipping.continues(tip):
            settled = self.pending.rows_settled_in(PrunedStretch.between(tip.version.body, later.version.body))
        else:
            raise InvalidRun("Versions were left out that do not continue this device's history.")
        self._skip(later, [*settled, *along])

    def close_gap_before(self, skipping: SkippingCommit) -> None:
        """Takes the word of a writer, or of the archive, that what an installed commit skipped is all pruned."""
        if (gap := self.chain.gap_holding(skipping.base.body.number)) is not None:
            self.close_if_pruned(gap, start_of(skipping), skipping.base.body.number)

    def close_if_pruned(self, gap: HistoryGap, low: int, high: int) -> None:
        """Closes a gap if it lies in a stretch that a writer has pruned."""
        if low <= gap.low and gap.high <= high and self.is_plain(gap.low, gap.high):
            self.prune(gap.low, gap.high)

    def _skip(self, later: Tip, along: list[RowChange]) -> None:
        self.chain.skip_to(later, along)
        self.pending.reload()
        self.holdings = Holdings(later, self.holdings.transfers)
        self.changed.fire()

    def take(self, step: HistoryStep, *, is_vouched: bool) -> None:
        """Checks and installs the next step, while no election is running."""
        if isinstance(step, SkippingCommit) and step.base.body.number > self.tip.number:
            self.skip(step)
        if self.is_news(commit := commit_of(step)):
            self.install(commit)
        if is_vouched and isinstance(step, SkippingCommit):
            self.close_gap_before(step)

    def fill_gap(self, reply: HistoryReply, *, is_vouched: bool) -> None:
        """Stores history that ends in a gap. If it ends early, the sender has pruned the rest of that gap."""
        chain, start, last = self.chain, reply.anchor.version, reply.commits[-1].last.number
        if (gap := chain.gap_holding(last)) is None:
            return
        if last == gap.high:
            reply.check(chain.version(last).id)
        else:
            reply.check_across(chain.version(gap.high).body)
        if start.body.number < gap.low or (start.body.number == gap.low and start != chain.version(gap.low)):
            raise InvalidRun(f"Another device has a different version {gap.low}.")
        versions = [version for commit in reply.commits for version in commit.versions]
        chain.fill(gap, reply.anchor.tip(start.id), versions, map(self.commits.row_for, reply.commits))
        if last < gap.high and is_vouched:
            self.prune(last, gap.high)
        self._note_narrower_gap()

    def is_plain(self, low: int, high: int) -> bool:
        first, last = self.chain.version(low).body, self.chain.version(high).body
        return first.change is None and is_plain_between(first, last)

    def may_prune(self, low: int, high: int, now_ns: int) -> bool:
        """Whether the records at and after its ends show that a stretch is plain, and that the policy keeps none of it.

        The policy is applied at the tip's time, so every device that has the tip comes to the same answer.
        """
        if (after := self.chain.find(high + 1)) is None or not self.is_plain(low, high):
            return False
        passes = *self.roster.thinnings, self.retained.due_at(min(now_ns, self.tip.version.body.time_ns))
        return drops_all(passes, self.chain.version(low).body, after.body)

    def prune(self, low: int, high: int) -> None:
        """Forgets the commits of a plain stretch, or closes a gap that is one."""
        gaps = len(self.chain.gaps)
        self.chain.prune(low, high, self.commits.rows_to_forget(low, high))
        safeguards = tuple(each for each in self.retained.local.safeguards if not low < each.number < high)
        if safeguards != self.retained.local.safeguards:
            self.retain(replace(self.retained.local, safeguards=safeguards))
        if len(self.chain.gaps) < gaps:
            self._note_narrower_gap()

    def _note_narrower_gap(self) -> None:
        if not self.chain.gaps:
            self.pending.reload()  # what was ready only on trust is now judged exactly
        self.changed.fire()

    @contextmanager
    def holding(self, number: int) -> Iterator[None]:
        """Keeps the commit of a version that is kept now from being pruned."""
        self.held.append(number)
        try:
            yield
        finally:
            self.held.remove(number)

    def start_over(
        self, base: int, steps: Sequence[HistoryStep], updates: list[Signed[Update]], along: list[RowChange]
    ) -> None:
        """Replaces all versions after `base`, and all that is pending, in one write."""
        assert steps[-1].last.generation > self.tip.generation, "Only a later generation undoes commits."
        run, gaps, reached = list[Signed[VersionRecord]](), list[HistoryGap](), base
        for step in steps:
            if isinstance(step, SkippingCommit) and step.base.body.number > reached:
                run.append(step.base)
                gaps.append(HistoryGap(reached, step.base.body.number))
            run += step.versions
            reached = step.last.number
        rows = [*self.commits.rows_to_forget(base, self.tip.number), *map(self.commits.row_for, map(commit_of, steps))]
        rows += *self.pending.rows_to_replace(updates), *self._transfers.clear(), *self.retained.rows_to_rewind(base)
        self.chain.rewrite(base, run, [*rows, *along], gaps)
        self.pending.reload()
        self.orphans.reload()
        self.holdings, self.rewinds = Holdings(self.tip), self.rewinds + 1
        for listener in self.rewind_listeners:
            listener()
        self._moved_on(commit_of(steps[-1]), [])

    def add_transfer(
        self, transfer: Signed[Transfer], along: Iterable[RowChange] = (), *, durably: bool = False
    ) -> bool:
        """Logs a transfer if it is the next, and only then applies it, so that nothing said depends on one unlogged."""
        if not self.holdings.is_next(transfer):
            return False
        self._store.write([self._transfers.put(b"", (*self.holdings.transfers, transfer)), *along])
        try:
            if durably:
                self._store.sync_now()
        finally:
            self.holdings.hear(transfer)
            self.changed.fire()
        return True

    def status_of(self, update: Digest) -> UpdateState | None:
        if (update := self.pending.successor_of(update)) in self.pending:
            return UpdateState.TENTATIVE
        if (number := self.chain.number_applying(update)) is not None:
            stamps = self.chain.version(self.chain.record_number(number)).body.applied
            is_aborted = any(each.aborted for each in stamps if each.update == update)
            return UpdateState.ABORTED if is_aborted else UpdateState.COMMITTED
        if self.chain.has_work(update):
            return UpdateState.COMMITTED
        if self.pending.was_voided(update) and all(each.body.repeats != update for each in self.pending):
            return UpdateState.ABORTED
        is_held = self.has_heard_of(update) or any(each.work.id == update for each in self.orphans)
        return UpdateState.TENTATIVE if is_held else None

    def has_heard_of(self, work: Digest) -> bool:
        """Whether an update is known in this generation, as itself or as a repeat."""
        is_known = self.pending.is_known(work) or self.chain.has_work(work)
        return is_known or any(each.body.repeats == work for each in self.pending)

    def _moved_on(self, commit: Commit, settled: CommittedUpdates) -> None:
        """Leaves the row of transfers as it is, since those that are recorded or cancelled drop out when it is read."""
        self.commits.latest, self.holdings = commit, Holdings(self.tip, self.holdings.transfers)
        self.changed.fire()
        for listener in self.listeners:
            listener(settled)


def _assert_follows(commit: Commit, tip: Tip) -> None:
    """A commit from elsewhere has been checked in full by now. This guards those that this device has counted."""
    last, certificate = commit.versions[-1].body, commit.certificate
    units = union(each.body.units for each in certificate.ratifications)
    assert commit.base == tip.version.id, "A commit follows the tip."
    assert certificate.candidate == commit.id, "A commit is of the run that its certificate names."
    assert certificate.takeover or tip.roster.is_quorum(units), "A commit takes a quorum or a recovery key."
    assert last.generation == tip.generation + bool(certificate.takeover), "Only a takeover changes the generation."
    if last.change is not None:
        assert_conserved(tip.roster, last.change.roster)
