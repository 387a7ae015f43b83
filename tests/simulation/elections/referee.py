"""Sees every statement and commit as it reaches a disk, and stops the run at the first broken promise.

It does its own arithmetic, so a fault in the tallies cannot hide from it.
"""

from collections import Counter, defaultdict

from oceanfs.history.roster import Roster
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.history.version import Tip, Vguid
from oceanfs.voting.runs import Commit
from oceanfs.voting.statement import Act, Statement
from tests.simulation.elections.disk import Disk
from tests.simulation.trace import Trace

_VERBS = {Act.VOTE: "votes", Act.RATIFY: "ratifies", Act.ENTER: "enters"}


class Disagreement(AssertionError):
    """There are two histories, or the voters are on their way to two."""


class Contradiction(AssertionError):
    """A voter went back on its word."""


class UnsoundCurrency(AssertionError):
    """Units were doubled, lost, or handed out against the rules."""


class NotStored(AssertionError):
    """A voter backed a candidate that is not on its disk."""


class Referee:
    def __init__(self, first: Tip, trace: Trace) -> None:
        self.tips = [first]
        """After each run that any device has committed."""
        self.highest_round = 0
        self._trace = trace
        self._versions: dict[int, Vguid] = {}
        self._elections: defaultdict[Vguid, list[Statement]] = defaultdict(list)

    def said(self, name: str, said: Statement, disk: Disk) -> None:
        named = "nothing" if said.candidate is None else said.candidate.hex()[:6]
        self._trace.note(name, _VERBS[said.act], f"election {said.election} round {said.round}: {named}")
        self.highest_round = max(self.highest_round, said.round)
        if said.units != disk.tip.roster[said.voter].units:
            raise UnsoundCurrency(f"{name} speaks for other units than it holds.")
        if said.candidate is not None and said.candidate not in disk.candidates:
            raise NotStored(f"{name} backs {named} without its blocks.")
        election = self._elections[said.base]
        record = [earlier for earlier in election if earlier.voter == said.voter]
        if said not in record:
            _check_consistent(name, said, record)
            election.append(said)
            _check_one_outcome(election)

    def committed(self, name: str, commit: Commit, tip: Tip) -> None:
        after = tip.after(commit.versions[-1])
        self._trace.note(name, "commits", f"{commit.id.hex()[:6]} as version {after.number}")
        for version in commit.versions:
            if self._versions.setdefault(version.body.number, version.id) != version.id:
                raise Disagreement(f"{name} commits a second version {version.body.number}.")
        if after.number > self.tips[-1].number:
            self.tips.append(after)
            if after.roster is not tip.roster:
                _check_currency(after.roster)
                self._trace.note(after.roster.members[-1].name, "joins", f"with {len(after.roster.members[-1].units)}")


def _check_one_outcome(election: list[Statement]) -> None:
    """A majority of ratifications decides, whether or not any device gathers them. No later round may stray from it."""
    ratified: defaultdict[int, Counter[Vguid | None]] = defaultdict(Counter)
    for said in election:
        if said.act is Act.RATIFY:
            ratified[said.round][said.candidate] += len(said.units)
    for round, weights in ratified.items():
        (winner, weight), *rivals = weights.items()
        if rivals:
            raise Disagreement(f"Round {round} has two winners.")
        later_votes = (said for said in election if said.act is Act.VOTE and said.round > round)
        if 2 * weight > TOTAL_UNITS and any(vote.candidate != winner for vote in later_votes):
            raise Disagreement(f"Round {round} decided the election, and a later round votes for another candidate.")


def _check_consistent(name: str, said: Statement, record: list[Statement]) -> None:
    if any((earlier.act, earlier.round) == (said.act, said.round) for earlier in record):
        raise Contradiction(f"{name} {_VERBS[said.act]} twice in round {said.round}.")
    if any(earlier.round > said.round for earlier in record):
        raise Contradiction(f"{name} {_VERBS[said.act]} in round {said.round} after leaving it.")
    if said.act is Act.ENTER:
        ratified = [(earlier.round, earlier.candidate) for earlier in record if earlier.act is Act.RATIFY]
        if (said.ratified_round, said.candidate) != max(ratified, default=(None, None)):
            raise Contradiction(f"{name} enters round {said.round} without its latest ratification.")


def _check_currency(roster: Roster) -> None:
    holdings = [member.units.edges for member in roster.members]
    runs = sorted(run for edges in holdings for run in zip(edges[::2], edges[1::2], strict=True))
    if [start for start, _ in runs] + [TOTAL_UNITS] != [0] + [stop for _, stop in runs]:
        raise UnsoundCurrency("A roster does not give every unit exactly one holder.")
    if len(roster.voters) >= 3 and 2 * len(roster.members[-1].units) > TOTAL_UNITS:
        raise UnsoundCurrency("A join gives one of three or more voters half the weight.")
