from dataclasses import replace

import pytest

from oceanfs.history.units import NO_UNITS
from oceanfs.voting.currency import assert_conserved
from oceanfs.voting.statement import Act
from tests.voting.group import HIGH, LOW, Group

THREE = Group(a=1, b=1, c=1)


@pytest.mark.parametrize(
    ("speaker", "act", "round", "sentence"),
    [
        ("a", Act.VOTE, 0, "never go back"),
        ("a", Act.VOTE, 2, "one statement for each act and round"),
        ("a", Act.ENTER, 2, "one statement for each act and round"),
        ("a", Act.ENTER, 3, "with their latest ratification"),
        ("b", Act.VOTE, 3, "only for units that it holds"),
    ],
)
def test_an_election_that_would_break_a_promise_stops_before_it_signs(speaker, act, round, sentence):
    election = THREE.ballot("a", [LOW, HIGH], remembered=[THREE.says("a", Act.VOTE, LOW, 2)])
    election._next_statement = lambda *_: election._statement(THREE.units(speaker), act, round, HIGH)
    with pytest.raises(AssertionError, match=sentence):
        election.advance(0, THREE.units("abc"))


@pytest.mark.parametrize("units", [NO_UNITS, THREE.units("ab"), THREE.units("b")], ids=["lost", "doubled", "both"])
def test_a_roster_that_loses_or_doubles_units_is_noticed_unless_it_came_so(units):
    sound = THREE.tip.roster
    unsound = sound.with_member(replace(sound.members[0], units=units))
    assert_conserved(unsound, unsound)
    with pytest.raises(AssertionError, match="exactly one holder"):
        assert_conserved(sound, unsound)


def test_a_forgotten_ratification_that_comes_back_without_its_vote_trips_no_assertion():
    four = Group(byzantine=True, a=1, b=1, c=1, d=1)
    election = four.ballot("a", [LOW], heard=[four.says("a", Act.RATIFY, HIGH, 0)])
    assert election.advance(0, four.units("abcd")).statements
