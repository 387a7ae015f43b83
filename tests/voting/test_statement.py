from dataclasses import replace

import pytest

from oceanfs.encoding.records import decode, encode
from oceanfs.history.units import WeightUnits
from oceanfs.keys.signed import Signed, sign
from oceanfs.voting.statement import Act, Statement, counts_after
from testkit.signing import identity
from tests.voting.group import HIGH, LOW, Group

GROUP = Group(a=1, b=1, c=1)
VOTE = GROUP.says("a", Act.VOTE, LOW)

FLAWS = {
    "another volume": {"volume": HIGH},
    "another election": {"election": 2},
    "another base": {"base": HIGH},
    "no units": {"units": WeightUnits()},
    "another's units": {"units": GROUP.units("ab")},
    "a vote for nothing": {"candidate": None},
    "a vote that reports a ratification": {"round": 1, "ratified_round": 0},
    "entering round 0": {"act": Act.ENTER, "candidate": None},
    "a ratification with no round": {"act": Act.ENTER, "round": 1},
    "a ratification with no candidate": {"act": Act.ENTER, "round": 1, "candidate": None, "ratified_round": 0},
    "a ratification in the round entered": {"act": Act.ENTER, "round": 1, "ratified_round": 1},
}


def test_a_statement_still_counts_after_crossing_the_wire():
    arrived = decode(Signed[Statement], encode(VOTE))
    assert arrived.body == VOTE.body
    assert counts_after(arrived, GROUP.tip)


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flawed_statement_does_not_count(flaw):
    assert not counts_after(sign(identity("a"), replace(VOTE.body, **FLAWS[flaw])), GROUP.tip)


def test_one_voter_cannot_sign_for_another():
    assert not counts_after(sign(identity("b"), VOTE.body), GROUP.tip)


def test_a_stranger_has_no_say():
    stranger = identity("z")
    assert not counts_after(sign(stranger, replace(VOTE.body, voter=stranger.id)), GROUP.tip)
