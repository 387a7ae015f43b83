"""The chain as a series of commits: their certificates, and the forms in which they are passed on."""

from collections.abc import Iterator

from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.records import encode
from oceanfs.history.chain import Chain, HistoryGap, MissingVersion, PrunedVersion, number_key
from oceanfs.keys.identity import DeviceId
from oceanfs.voting.catch_up import HistoryReply, HistoryRequest, HistoryStep, PinnedVersion, SkippingCommit
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.version_run import Commit

MIN_SKIPPED_VERSIONS = 16
HISTORY_REPLY_BYTES = 256 << 10


class CommitLog:
    """Stores each commit's certificate under the number of its last version."""

    def __init__(self, store: Store, chain: Chain) -> None:
        self._chain, self._certificates = chain, Table(store, "certificate", Certificate)
        self.latest: Commit | None = None

    def row_for(self, commit: Commit) -> RowChange:
        return self._certificates.put(number_key(commit.last.number), commit.certificate)

    def rows_to_forget(self, after: int, last: int) -> list[RowChange]:
        rows = []
        for end in self.ends_from(after + 1):
            if end > last:
                break
            rows.append(self._certificates.delete(number_key(end)))
        return rows

    def ends_from(self, number: int) -> Iterator[int]:
        """Yields the last version of each commit that is here, from the first that reaches `number`."""
        return map(int.from_bytes, self._certificates.keys_from(number_key(number)))

    def ask_for_lost(self) -> None:
        """Turns commits whose records damage has taken into gaps, which peers fill. A gap ends where a commit does."""
        for low, high in list(self._chain.lost_stretches()):
            if (last := next(self.ends_from(high), None)) is not None:
                self._chain.open_gap(HistoryGap(low, last))

    def ratifiers(self) -> set[DeviceId]:
        """Returns the voters whose ratifications certify the newest version."""
        certificate = self._certificates.get(number_key(self._chain.tip.number))
        return set() if certificate is None else certificate.signers

    def run_start(self, number: int) -> int:
        """Returns the first version of the run that has this one."""
        self._require(number)
        while number > 1 and number_key(number - 1) not in self._certificates and self._chain.has_commit(number - 1):
            number -= 1
        return number

    def after(self, number: int) -> Commit:
        """Returns the commit that follows a version before the tip."""
        self._require(number + 1)
        if self.latest is not None and self.latest.versions[0].body.number == number + 1:
            return self.latest
        last = next(self.ends_from(number + 1))
        versions = tuple(self._chain.version(each) for each in range(number + 1, last + 1))
        return Commit(versions, self._certificates[number_key(last)])

    def with_base(self, number: int) -> SkippingCommit:
        """Returns the commit that follows a version, in the form that can be checked without any other record."""
        return SkippingCommit(self._chain.version(number), self.after(number))

    def step_after(self, number: int) -> HistoryStep:
        """Returns the next commit that is not pruned."""
        if (stretch := self._chain.pruned.holding(number + 1)) is None:
            return self.after(number)
        return SkippingCommit(self._chain.version(stretch.high), self.after(stretch.high), stretch.low)

    def next_for(self, number: int, *, may_skip: bool, min_skipped: int = MIN_SKIPPED_VERSIONS) -> HistoryStep:
        """Returns what to send next to a device whose newest version is `number`, which is before the tip."""
        chain = self._chain
        if may_skip and chain.tip.number - number > min_skipped and chain.pruned.holding(number + 1) is None:
            start = self.run_start(chain.next_milestone(number)) - 1
            if start - number >= min_skipped and chain.version(start).body.roster_id == chain.roster_at(number).id:
                return self.with_base(start)
        return self.step_after(number)

    def history_for(self, asked: HistoryRequest) -> HistoryReply:
        """Returns as much history as is here and fits one message, or raises MissingVersion if that is none.

        If the last version asked for is pruned, the answer ends where that stretch begins.
        """
        stretch = self._chain.pruned.holding(asked.last)
        commits, start, size_bytes = list[Commit](), asked.last if stretch is None else stretch.low, 0
        while not commits or (
            start > asked.after and size_bytes < HISTORY_REPLY_BYTES and self._chain.has_commit(start)
        ):
            commits.append(self.after(self.run_start(start) - 1))
            size_bytes += len(encode(commits[-1]))
            start = commits[-1].versions[0].body.number - 1
        return HistoryReply(self.pinned(start), tuple(reversed(commits)))

    def pinned(self, number: int) -> PinnedVersion:
        return PinnedVersion(self._chain.version(number), self._chain.roster_at(number))

    def _require(self, number: int) -> None:
        if self._chain.gap_holding(number) is not None:
            raise MissingVersion(number)
        if self._chain.pruned.holding(number) is not None:
            raise PrunedVersion(number)
