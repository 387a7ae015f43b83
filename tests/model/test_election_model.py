"""The spin model is safe, its properties can fail, and its steps are those of the production code."""

import re
from collections import Counter

import pytest

from oceanfs.history.units import ALL_UNITS
from oceanfs.voting.byzantine import open_election
from oceanfs.voting.holdings import Holdings
from oceanfs.voting.statement import Act
from testkit import signing
from testkit.model import spin
from tests.voting.group import HIGH, LOW, MIDDLE, Group

MODEL = spin.ELECTION.read_text()
CANDIDATES = [None, LOW, MIDDLE, HIGH]
NAMES = "abc"


@pytest.mark.parametrize(
    "bounds",
    [{"RUN_OFFS": 2, "WEIGHTINGS": 1}, {"RUN_OFFS": 1}, {"RUN_OFFS": 2, "CANDIDATES": 2}],
    ids=["equal weights, two run-offs", "any weights, one run-off", "any weights, two run-offs, two candidates"],
)
def test_a_round_has_one_winner_and_an_election_one_outcome(bounds):
    found = spin.search(MODEL, **bounds)
    assert found.violated is None
    assert found.states > 10_000


COMMITS = {
    "first in the last run-off": "now == RUN_OFFS && committed == NONE",
    "again in another round": "committed != NONE",
    "against the voter's own earlier ratification": "ratified[me] != NONE && ratified[me] != winner",
    "with a third of the votes": "3 * count[winner] == TOTAL",
}


@pytest.mark.parametrize("condition", COMMITS.values(), ids=COMMITS)
def test_a_commit_is_reachable(condition):
    found = spin.search(MODEL, optimise=False, WEIGHTINGS=1, NO_COMMIT_WITH=condition)
    assert found.violated == "unwitnessed"


BROKEN = {
    "one ratification commits": ("is_majority(units(speakers(ratification, now)))", "speakers(ratification, now)"),
    "an entrant hides its ratification": ("entry_since[at(next, me)] = ratified_since[me]", "skip"),
    "a minority of entrants frees the vote": ("is_majority(units_up_to(0))", "units_up_to(0) > 0"),
    "any entrant's ratification binds": ("is_majority(units_up_to(r))", "true"),
    "ratifications are not dated": ("ratified_since[me] = now + 1", "ratified_since[me] = 1"),
    "the unheard weight is ignored": ("count[leader] - (TOTAL - units(heard))", "count[leader]"),
}


@pytest.mark.parametrize(("rule", "broken"), BROKEN.values(), ids=BROKEN)
def test_a_broken_rule_is_caught(rule, broken):
    assert MODEL.count(rule) == 1
    found = spin.search(MODEL.replace(rule, broken), optimise=False, WEIGHTINGS=1, CANDIDATES=2)
    assert found.violated in ("one_winner_a_round", "agreement")


def among(bits, items):
    return [item for place, item in enumerate(items) if int(bits) >> place & 1]


def replay(weights, *steps):
    """Puts an Election in the position of each of the model's steps, and yields what both then say."""
    group, said = Group(**dict(zip(NAMES, map(int, weights.split()[1:]), strict=True))), []
    for step in steps:
        position, outcome = step.split(": ")
        identity = signing.identity(NAMES[int(position.split()[1])])
        election = open_election(identity, Holdings(group.tip), [m for m in said if m.body.voter == identity.id])
        if later := re.search(r"round (\d+)", position):
            known = [(Act.ENTER, int(later[1]), name) for name in NAMES]
        else:
            _, votes, entrants, held = re.findall(r"\d+", position)
            known = [(Act.VOTE, election.round, name) for name in among(votes, NAMES)]
            known += [(Act.ENTER, election.round, name) for name in among(entrants, NAMES)]
            for candidate in among(held, CANDIDATES):
                election.hold(candidate)
        for each in said:
            if (each.body.act, each.body.round, group.tip.roster.name_of(each.body.voter)) in known:
                election.hear(each)
        at_once, overdue = election.advance(0, ALL_UNITS), election.advance(1e9, ALL_UNITS)
        statements = at_once.statements + overdue.statements
        if at_once.certificate and not statements:  # the model's voters go on after they know the outcome
            return
        if outcome == "nothing":
            assert not statements, step
            continue
        first = statements[0].body
        if outcome == "out of rounds":
            assert first.act is Act.ENTER, step
            continue
        assert outcome == f"{first.act.name} {first.round} {CANDIDATES.index(first.candidate)}", step
        said.append(statements[0])
        yield first


def test_the_production_code_takes_the_steps_of_the_model():
    taken = Counter((each.act, each.round) for seed in range(1, 41) for each in replay(*spin.walk(seed, 12_000)))
    assert set(taken) == {(act, round) for act in Act for round in range(3)} - {(Act.ENTER, 0)}
