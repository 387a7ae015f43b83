"""Another device's history from where it may part from this one, checked step by step as it arrives."""

from oceanfs.encoding.records import encode
from oceanfs.history.roster import Roster
from oceanfs.history.version import Tip
from oceanfs.ledger.ledger import Ledger
from oceanfs.voting.catch_up import HistoryStep, SkippingCommit, commit_of
from oceanfs.voting.version_run import Commit, InvalidRun

MAX_BRANCH_VERSIONS, MAX_BRANCH_BYTES = 100_000, 256 << 20


def check_key(commit: Commit, then: Roster, now: Roster) -> None:
    """A voided recovery key, or a former admin's key, must not work by going back to when it was good."""
    key = None if commit.certificate.takeover is None else commit.certificate.takeover.body.key
    if key is not None and then.can_begin_generation(key) and not now.can_begin_generation(key):
        raise InvalidRun("Another history was begun with a key that has been voided.")


class ForeignBranch:
    """Holds the steps from the last whose commit begins or ends at a version of this device's."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._chain = ledger, ledger.chain
        self.line: list[SkippingCommit] = []
        self.tip: Tip | None = None
        self._first_roster = ledger.roster
        self._versions = self._size_bytes = 0
        self._may_pass_over = True

    def add(self, step: HistoryStep) -> None:
        """The very first step may be unknown here, since it may lead up to a stretch that ends at a shared version."""
        is_shared, may_pass_over, self._may_pass_over = self._has_an_end_here(step), self._may_pass_over, False
        if self.tip is None and not is_shared:
            if may_pass_over:
                return
            raise InvalidRun("Another history was offered that does not begin in this one.")
        tip = self.tip or self._base_of(step)
        step = step if isinstance(step, SkippingCommit) else SkippingCommit(tip.version, step)
        if step.base != tip.version and not (step.base.body.number > tip.number and step.continues(tip)):
            raise InvalidRun("Another history was offered that leaves out too much.")
        step.check(tip)
        if is_shared:
            self.line, self._first_roster, self._versions, self._size_bytes = [], tip.roster, 0, 0
        if not self._chain.numbers_named(step.commit.id.hex()):
            check_key(step.commit, self._first_roster, self._ledger.roster)
        self._versions, self._size_bytes = self._versions + len(step.versions), self._size_bytes + len(encode(step))
        if self._versions > MAX_BRANCH_VERSIONS or self._size_bytes > MAX_BRANCH_BYTES:
            raise InvalidRun("Another history is too long.")
        self.line.append(step)
        self.tip = tip.after(step.versions[-1])

    def _has_an_end_here(self, step: HistoryStep) -> bool:
        ids = commit_of(step).id, commit_of(step).base
        return any(id is not None and self._chain.numbers_named(id.hex()) for id in ids)

    def _base_of(self, step: HistoryStep) -> Tip:
        if isinstance(step, SkippingCommit) and step.base.id == step.commit.base:
            roster = self._chain.roster_named(step.base.body.roster_id)
            return Tip(step.base, roster or self._chain.roster_at(step.base.body.number))
        number = step.versions[0].body.number - 1
        if not 0 <= number <= self._chain.tip.number:
            raise InvalidRun("Another history was offered that does not begin in this one.")
        return self._chain.tip_at(number)
