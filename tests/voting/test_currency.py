from hypothesis import given, settings
from hypothesis import strategies as st

from oceanfs.history.units import ALL_UNITS, TOTAL_UNITS, WeightUnits, union
from oceanfs.voting.currency import (
    due_to_proxy,
    is_scattered,
    level_up,
    moved,
    renumbered,
    share_with_newcomer,
    surplus,
)
from testkit.signing import holdings, identity
from tests.voting.group import Group

A, B, C = (identity(name).id for name in "abc")
THREE = Group(a=1, b=1, c=1).tip.roster


def sizes(shares):
    return [len(units) for units in shares]


def test_weights_stay_equal_as_voters_join_and_the_oldest_keep_the_remainder():
    shares = [ALL_UNITS]
    for voters in range(2, 20):
        shares = share_with_newcomer(shares)
        each, left_over = divmod(TOTAL_UNITS, voters)
        assert sizes(shares) == [each + 1] * left_over + [each] * (voters - left_over)


def test_a_newcomer_among_unequal_voters_takes_only_an_equal_share_from_the_heaviest():
    assert sizes(share_with_newcomer(holdings([195, 10000, 200]))) == [195, 7402, 200, 2598]


@settings(deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(1, 1000), min_size=1, max_size=9))
def test_a_join_moves_units_only_to_the_newcomer_and_neither_makes_nor_loses_any(weights):
    before = holdings(weights)
    *kept, newcomer = after = share_with_newcomer(before)
    assert all(left and left <= held for left, held in zip(kept, before, strict=True))
    assert len(newcomer) == TOTAL_UNITS // len(after)
    assert sum(sizes(after)) == TOTAL_UNITS
    assert sum(units.bits for units in after) == ALL_UNITS.bits


def test_with_more_voters_expected_a_newcomer_takes_only_its_final_share():
    assert sizes(share_with_newcomer([ALL_UNITS], voters=5)) == [8316, 2079]


@settings(deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(0, 1000), min_size=1, max_size=6), st.integers(0, 4000))
def test_levelling_up_deals_every_unit_once_and_only_to_the_lightest(held, count):
    shares = level_up(held, ALL_UNITS.first(count))
    assert (union(shares), sum(sizes(shares))) == (ALL_UNITS.first(count), count)
    after = [size + len(share) for size, share in zip(held, shares, strict=True)]
    assert all(size <= min(after) + 1 for size, share in zip(after, shares, strict=True) if share)


def test_two_voters_share_as_their_targets_do_and_only_the_one_with_too_much_gives():
    assert (surplus(2000, 2000, 1, 3, voters=5), surplus(2000, 2000, 3, 1, voters=5)) == (1000, 0)


def test_drifting_leaves_the_giver_a_vote_and_none_of_three_a_majority():
    assert surplus(100, 100, 1, 10**6, voters=3) == 99
    assert surplus(3465, 3465, 1, 100, voters=3) == TOTAL_UNITS // 2 - 3465
    assert surplus(5198, 5197, 1, 2, voters=2) == 1733


def test_lent_units_keep_their_owner_through_any_hands_until_they_come_home():
    units = THREE[A].units
    lent_on = moved(moved(THREE, units, B, lender=A), units, C, lender=B)
    assert (lent_on[A].lent, lent_on[B].lent, lent_on[C].units) == (units, WeightUnits(), units | THREE[C].units)
    assert [lent_on.owned_by(each) for each in (A, B, C)] == [member.units for member in THREE.members]
    assert moved(lent_on, units, A) == THREE


def test_nothing_is_due_to_a_proxy_that_has_lent_its_own_weight():
    lent = moved(THREE, THREE[A].units, B, lender=A)
    assert (due_to_proxy(lent, B, C), due_to_proxy(lent, B, A)) == (6930, 0)


def test_renumbering_tidies_the_units_and_keeps_every_weight_and_loan():
    scattered = moved(moved(THREE, WeightUnits(tuple(range(100))), C), WeightUnits(tuple(range(200, 300))), B, lender=A)
    tidy = renumbered(scattered)
    assert (is_scattered(scattered), is_scattered(tidy)) == (True, False)
    assert union(member.units for member in tidy.members) == ALL_UNITS
    for before, after in zip(scattered.members, tidy.members, strict=True):
        assert sizes([before.units, before.lent]) == sizes([after.units, after.lent])
    assert tidy[A].lent <= tidy[B].units
