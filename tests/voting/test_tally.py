from itertools import combinations, product

from oceanfs.voting.statement import Act
from oceanfs.voting.tally import Entrants, Tally
from tests.voting.group import HIGH, LOW, MIDDLE, Group

THREE = Group(a=1, b=1, c=1)
FIVE = Group(a=1, b=1, c=1, d=1, e=1)


def tally(group, **votes):
    counted = Tally()
    for names, candidate in votes.items():
        counted.add(candidate, group.units(names))
    return counted


def entrants(group, **ratified):
    """Those entering round 9, each with the candidate and round of its latest ratification, or None."""
    entered = Entrants()
    for name, latest in ratified.items():
        candidate, round = latest or (None, None)
        entered.add(group.says(name, Act.ENTER, candidate, 9, round).body)
    return entered


def test_nobody_wins_before_a_majority_has_voted():
    assert tally(THREE).winner() is None
    assert tally(THREE, a=LOW).winner() is None


def test_a_majority_wins_at_once():
    assert tally(THREE, ab=HIGH).winner() == HIGH


def test_a_plurality_wins_without_being_a_majority():
    votes = tally(Group(a=4, b=3, c=2), a=HIGH, b=LOW, c=MIDDLE)
    assert (votes.winner(), votes.majority()) == (HIGH, None)


def test_a_leader_has_not_won_while_a_rival_could_pass_it():
    assert tally(Group(a=4, b=3, c=2), a=LOW, b=HIGH).winner() is None


def test_a_tie_goes_to_the_lower_id():
    assert tally(THREE, a=HIGH, b=LOW, c=MIDDLE).winner() == LOW


def test_a_leader_that_could_be_tied_wins_only_with_the_lower_id():
    assert tally(FIVE, ab=LOW, c=MIDDLE, d=HIGH).winner() == LOW
    assert tally(FIVE, ab=MIDDLE, c=LOW, d=HIGH).winner() is None


def test_a_leader_has_not_won_while_an_unseen_rival_could_tie():
    assert tally(Group(a=2, b=1, c=2), a=LOW, b=HIGH).winner() is None


def test_units_count_once_for_what_they_said_first():
    votes = tally(THREE, a=HIGH, ab=LOW)
    assert votes.counts == {HIGH: len(THREE.units("a")), LOW: len(THREE.units("b"))}


def test_whoever_wins_on_some_of_the_votes_wins_on_all_of_them():
    group = Group(a=2, b=1, c=1, d=1)
    for choices in product([LOW, MIDDLE, HIGH], repeat=4):
        votes = dict(zip("abcd", choices, strict=True))
        final = tally(group, **votes).winner()
        assert final is not None
        for heard in (*combinations("abcd", 2), *combinations("abcd", 3)):
            assert tally(group, **{name: votes[name] for name in heard}).winner() in (None, final)


def test_a_minority_of_entrants_allows_nothing():
    assert not entrants(THREE, a=None).allow_any()
    assert entrants(THREE, a=(LOW, 0)).binding({LOW}) is None


def test_a_majority_that_ratified_nothing_allows_any_candidate():
    assert entrants(THREE, a=None, b=None).allow_any()


def test_one_ratification_in_the_majority_binds_it():
    entered = entrants(THREE, a=None, b=(HIGH, 0))
    assert not entered.allow_any()
    assert entered.binding({LOW, HIGH}) == HIGH


def test_only_the_latest_ratification_binds():
    entered = entrants(THREE, a=(LOW, 0), b=(HIGH, 1))
    assert entered.binding({LOW, HIGH}) == HIGH
    assert entered.binding({LOW}) is None


def test_another_majority_gets_past_a_ratification_whose_blocks_are_gone():
    assert entrants(THREE, a=(LOW, 0), b=(HIGH, 1), c=None).binding({LOW}) == LOW
