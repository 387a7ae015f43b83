"""What has committed, what is tentative and who holds the currency, moved forward together."""

import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from oceanfs.blocks.losses import FORGETFUL
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.records import encode
from oceanfs.history.chain import Chain, HistoryGap, MissingVersion, number_key
from oceanfs.history.orphan import OrphanTable
from oceanfs.history.pending import PendingUpdates
from oceanfs.history.retained import LocalRetention, RetainedVersions
from oceanfs.history.roster import Roster
from oceanfs.history.transfer import Transfer
from oceanfs.history.units import union
from oceanfs.history.update import Update
from oceanfs.history.version import Tip, VersionRecord
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest, Signed
from oceanfs.ledger.unsent import UnsentUpdates
from oceanfs.net.messages import Forked
from oceanfs.runtime.signal import Signal
from oceanfs.voting.catch_up import HistoryReply, HistoryRequest, PinnedVersion, SkippingCommit
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.currency import assert_conserved
from oceanfs.voting.holdings import Holdings
from oceanfs.voting.version_run import Commit, InvalidRun, check_commit

CommittedUpdates = list[tuple[Signed[VersionRecord], Signed[Update]]]


MIN_SKIPPED_VERSIONS = 16
HISTORY_REPLY_BYTES = 256 << 10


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
        self._certificates = Table(store, "certificate", Certificate)
        if store.get(FORGETFUL) is not None and len(self.roster.members) > 1:
            self._ask_for_lost_commits()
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
        self._latest: Commit | None = None

    def _ask_for_lost_commits(self) -> None:
        """Turns commits whose records damage has taken into gaps, which peers fill. A gap ends where a commit does."""
        for low, high in list(self.chain.lost_stretches()):
            if (last := next(self._certificates.keys_from(number_key(high)), None)) is not None:
                self.chain.open_gap(HistoryGap(low, int.from_bytes(last)))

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
        self.chain.extend(run, [self._row_for(commit), *pending.rows_settled_by(run), *recorded, *along])
        pending.settle(run)
        self.orphans.settle()
        self._moved_on(commit, settled)

    def skip_to(self, later: Tip) -> None:
        """Jumps ahead, and forgets the tentative updates, which may have committed. None may be this device's own."""
        self.chain.skip_to(later, self.pending.rows_to_replace([]))
        self.pending.reload()
        self._latest, self.holdings = None, Holdings(later, self.holdings.transfers)
        self.changed.fire()

    def history_for(self, asked: HistoryRequest) -> HistoryReply:
        """Returns as much history as is here and fits one message, or raises MissingVersion if that is none."""
        commits, start, size_bytes = list[Commit](), asked.last, 0
        while not commits or (
            start > asked.after and size_bytes < HISTORY_REPLY_BYTES and not self.chain.gap_holding(start)
        ):
            commits.append(self.commit_after(self.run_start(start) - 1))
            size_bytes += len(encode(commits[-1]))
            start = commits[-1].versions[0].body.number - 1
        return HistoryReply(self.pinned(start), tuple(reversed(commits)))

    def pinned(self, number: int) -> PinnedVersion:
        return PinnedVersion(self.chain.version(number), self.chain.roster_at(number))

    def fill_gap(self, reply: HistoryReply) -> bool:
        """Stores history that ends where a gap ends, and returns whether it narrowed one."""
        chain, start, last = self.chain, reply.anchor.version, reply.commits[-1].versions[-1].body.number
        if (gap := chain.gap_holding(last)) is None or gap.high != last:
            return False
        reply.check(chain.version(last).id)
        if start.body.number < gap.low or (start.body.number == gap.low and start != chain.version(gap.low)):
            raise InvalidRun(f"Another device has a different version {gap.low}.")
        versions = [version for commit in reply.commits for version in commit.versions]
        chain.fill(gap, reply.anchor.tip(start.id), versions, map(self._row_for, reply.commits))
        if not chain.gaps:
            self.pending.reload()  # what was ready only on trust is now judged exactly
        self.changed.fire()
        return True

    def next_for(
        self, number: int, *, may_skip: bool, min_skipped: int = MIN_SKIPPED_VERSIONS
    ) -> Commit | SkippingCommit:
        """Returns what to send next to a device whose newest version is `number`, which is before the tip."""
        if may_skip and self.tip.number - number > min_skipped:
            start = self.run_start(self.chain.next_milestone(number)) - 1
            roster_id = self.chain.version(start).body.roster_id if start - number >= min_skipped else None
            if roster_id and roster_id == self.chain.roster_at(number).id:
                return SkippingCommit(self.chain.version(start), self.commit_after(start))
        return self.commit_after(number)

    def start_over(
        self, base: int, commits: Sequence[Commit], updates: list[Signed[Update]], along: list[RowChange]
    ) -> None:
        """Replaces all versions after `base`, and all that is pending, in one write."""
        assert commits[-1].versions[-1].body.generation > self.tip.generation, "Only a later generation undoes commits."
        stale = [self._certificates.delete(key) for key in self._certificates.keys_from(number_key(base + 1))]
        rows = [*stale, *map(self._row_for, commits), *self.pending.rows_to_replace(updates), *self._transfers.clear()]
        rows += self.retained.rows_to_rewind(base)
        self.chain.rewrite(base, [version for commit in commits for version in commit.versions], [*rows, *along])
        self.pending.reload()
        self.orphans.reload()
        self.holdings, self.rewinds = Holdings(self.tip), self.rewinds + 1
        for listener in self.rewind_listeners:
            listener()
        self._moved_on(commits[-1], [])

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
            stamps = self.chain.version(number).body.applied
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

    def ratifiers(self) -> set[DeviceId]:
        """Returns the voters whose ratifications certify the newest version."""
        certificate = self._certificates.get(number_key(self.tip.number))
        return set() if certificate is None else certificate.signers

    def run_start(self, number: int) -> int:
        """Returns the first version of the run that has this one."""
        if self.chain.gap_holding(number) is not None:
            raise MissingVersion(number)
        while (
            number > 1 and number_key(number - 1) not in self._certificates and not self.chain.gap_holding(number - 1)
        ):
            number -= 1
        return number

    def commit_after(self, number: int) -> Commit:
        """Returns the commit that follows a version before the tip."""
        if self._latest is not None and self._latest.versions[0].body.number == number + 1:
            return self._latest
        if self.chain.gap_holding(number + 1) is not None:
            raise MissingVersion(number + 1)
        last = next(self._certificates.keys_from(number_key(number + 1)))
        versions = tuple(self.chain.version(each) for each in range(number + 1, int.from_bytes(last) + 1))
        return Commit(versions, self._certificates[last])

    def _row_for(self, commit: Commit) -> RowChange:
        return self._certificates.put(number_key(commit.versions[-1].body.number), commit.certificate)

    def _moved_on(self, commit: Commit, settled: CommittedUpdates) -> None:
        """Leaves the row of transfers as it is, since those that are recorded or cancelled drop out when it is read."""
        self._latest, self.holdings = commit, Holdings(self.tip, self.holdings.transfers)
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
