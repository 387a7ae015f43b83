import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.units import ALL_UNITS, TOTAL_UNITS, WeightUnits, union

seeded = settings(derandomize=True, deadline=None, database=None)
edges = st.integers(0, 12) | st.integers(0, TOTAL_UNITS) | st.just(TOTAL_UNITS)
units = st.sets(edges, max_size=8).map(lambda found: WeightUnits(tuple(sorted(found)[len(found) % 2 :])))


def numbers(units):
    return set().union(*map(range, units.edges[::2], units.edges[1::2]))


@seeded
@given(units, units)
def test_units_behave_as_sets(one, other):
    ours, theirs = numbers(one), numbers(other)
    assert len(one) == len(ours)
    assert numbers(one | other) == ours | theirs
    assert numbers(one & other) == ours & theirs
    assert numbers(union([one, other, one])) == ours | theirs
    assert bool(one) == bool(ours)
    assert numbers(one - other) == ours - theirs
    assert (one <= other) == (ours <= theirs)
    assert one <= one | other


@seeded
@given(units, edges)
def test_the_first_units_are_the_lowest_and_the_rest_completes_them(held, count):
    first = held.first(count)
    assert sorted(numbers(first)) == sorted(numbers(held))[:count]
    assert first | (held - first) == held


@seeded
@given(units)
def test_exactly_one_side_of_any_split_is_a_majority(side):
    assert side.is_majority != (ALL_UNITS - side).is_majority


def test_a_majority_is_one_unit_more_than_the_rest():
    assert ALL_UNITS.first(TOTAL_UNITS // 2 + 1).is_majority
    assert not ALL_UNITS.first(TOTAL_UNITS // 2).is_majority


@pytest.mark.parametrize("edges", [(1,), (3, 1), (2, 2), (0, 5, 3, 8), (0, 3, 3, 8), (0, TOTAL_UNITS + 1), (-5, 1)])
def test_units_that_could_count_twice_or_do_not_exist_are_refused(edges):
    with pytest.raises(Malformed):
        decode(WeightUnits, encode([edges]))
