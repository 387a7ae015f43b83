"""Puts work that has not committed into an archive, and publishes it again on a device that recovers from that."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import Store
from oceanfs.history.orphan import Work
from oceanfs.history.squash import continues
from oceanfs.history.update import Update, is_from_writer, work_of
from oceanfs.keys.signed import Signed
from oceanfs.ledger.ledger import Ledger

MAX_SINGLE_UPDATES, MAX_RUNS = 500, 2000
"""Each run is in the archive's head. After so many updates, each that continues the one before joins its run."""


@dataclass(frozen=True, slots=True)
class PendingRun:
    """Consecutive updates of one writer, named by the two ends, which an archiver with no key cannot forge."""

    first: Signed[Update]
    last: Signed[Update]

    @property
    def roots(self) -> list[Bguid]:
        return [self.first.body.before.name, self.last.body.after.name]

    @property
    def work(self) -> Work:
        first, last = self.first.body, self.last.body
        return Work(work_of(self.last), last.writer, first.before, last.after, last.time_ns)


def pending_runs(store: Store, ledger: Ledger) -> tuple[PendingRun, ...]:
    """Returns the tentative work that is wholly here, in order. A transaction means nothing until it commits."""
    runs: list[PendingRun] = []
    plain = (each for each in ledger.pending.ready if not each.body.guard)
    for update in takewhile(lambda each: all(map(store.is_whole, each.body.roots)), plain):
        last = runs[-1].last.body if len(runs) > MAX_SINGLE_UPDATES else None
        if last is not None and last.writer == update.body.writer and continues(update.body, last):
            runs[-1] = PendingRun(runs[-1].first, update)
        elif len(runs) < MAX_RUNS:
            runs.append(PendingRun(update, update))
        else:
            break
    return tuple(runs)


def roots_of(runs: Iterable[PendingRun]) -> list[Bguid]:
    return [root for run in runs for root in run.roots]


def authentic_work(runs: Sequence[PendingRun], ledger: Ledger) -> list[Work]:
    """Returns the work of the runs, up to the first that no writer made, or that is in the history already."""

    def is_authentic(run: PendingRun) -> bool:
        ends, first, last = (run.first, run.last), run.first.body, run.last.body
        is_signed = all(is_from_writer(each, ledger.tip.volume, ledger.roster) and not each.body.guard for each in ends)
        is_in_order = first.writer == last.writer and first.counter <= last.counter
        return is_signed and is_in_order and not any(ledger.chain.is_applied(each.id) for each in ends)

    return [run.work for run in takewhile(is_authentic, runs)]
