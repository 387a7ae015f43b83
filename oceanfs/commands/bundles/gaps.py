"""Fills this device's gaps from the history in a bundle."""

import trio

from oceanfs.history.roster import Roster
from oceanfs.history.version import VersionRecord
from oceanfs.keys.signed import Digest, Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.transfer.backfill import HistoryBackfill
from oceanfs.voting.catch_up import HistoryReply, HistoryStep, PinnedVersion, SkippingCommit, commit_of, start_of
from oceanfs.voting.version_run import Commit


class GapFiller:
    """Only a gap's high end can prove what leads to it, so commits are gathered first, and then taken backwards."""

    def __init__(self, ledger: Ledger, backfill: HistoryBackfill, *, is_vouched: bool) -> None:
        self._ledger, self._backfill, self._is_vouched = ledger, backfill, is_vouched
        self._rows: list[tuple[Signed[VersionRecord], list[Commit]]] = []
        """Each row of consecutive commits that lies in a gap, with the version before it."""
        self._pruned: list[range] = []
        self._rosters: dict[Digest, Roster] = {}

    def gather(self, step: HistoryStep) -> None:
        chain, commit, first = self._ledger.chain, commit_of(step), step.versions[0].body.number
        if start_of(step) < first - 1 and chain.gaps:
            self._pruned.append(range(start_of(step), first))
        if (gap := chain.gap_holding(first)) is None:
            return
        if commit.last.change is not None:
            self._rosters[commit.last.roster_id] = commit.last.change.roster
        if isinstance(step, SkippingCommit):
            self._rows.append((step.base, [commit]))
        elif first == gap.low + 1:
            self._rows.append((chain.version(gap.low), [commit]))
        elif self._rows and self._rows[-1][1][-1].id == commit.base:
            self._rows[-1][1].append(commit)

    async def fill(self) -> None:
        ledger, chain = self._ledger, self._ledger.chain
        for base, commits in reversed(self._rows):
            roster = self._rosters.get(base.body.roster_id) or chain.roster_named(base.body.roster_id)
            gap, last = chain.gap_holding(base.body.number + 1), commits[-1].last.number
            if roster is not None and gap is not None and (last == gap.high or self._is_pruned(last, gap.high)):
                ledger.fill_gap(HistoryReply(PinnedVersion(base, roster), tuple(commits)), is_vouched=self._is_vouched)
            await trio.lowlevel.checkpoint()
        for gap in list(chain.gaps):
            if self._is_vouched and self._is_pruned(gap.low, gap.high) and ledger.is_plain(gap.low, gap.high):
                ledger.prune(gap.low, gap.high)
            else:
                self._backfill.close_if_dropped(gap)

    def _is_pruned(self, low: int, high: int) -> bool:
        return any(low in each and high in each for each in self._pruned)
