from hypothesis import given, settings
from hypothesis import strategies as st

from oceanfs.history.units import ALL_UNITS, TOTAL_UNITS
from oceanfs.voting.currency import share_with_newcomer
from tests.voting.signing import holdings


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
