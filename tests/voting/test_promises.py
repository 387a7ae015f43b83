from itertools import permutations

import pytest

from oceanfs.encoding.shapes import Malformed
from oceanfs.history.transfer import Promise
from oceanfs.history.units import WeightUnits
from oceanfs.voting.promises import Promises
from tests.voting.group import HIGH, LOW

TEN = WeightUnits((0, 10))


def noted(*promises):
    book = Promises()
    for promise in promises:
        book.note(promise)
    return set(book.of(TEN))


def test_units_start_with_no_promise():
    assert noted() == {Promise(TEN)}


def test_a_promise_binds_only_its_own_units():
    voted = Promise(WeightUnits((0, 4)), has_voted=True)
    assert noted(voted) == {voted, Promise(WeightUnits((4, 10)))}


def test_units_that_have_promised_alike_form_one_parcel_again():
    assert noted(Promise(WeightUnits((0, 4)), has_voted=True), Promise(TEN, round=1)) == {Promise(TEN, round=1)}


def test_the_latest_round_vote_and_ratification_stand_in_whatever_order_they_are_noted():
    promises = [Promise(TEN, 0, True, 0, LOW), Promise(TEN, 2, False, 2, HIGH), Promise(TEN, 3), Promise(TEN, 3, True)]
    for order in permutations(promises):
        assert noted(*order) == {Promise(TEN, 3, True, 2, HIGH)}


@pytest.mark.parametrize("ratification", [(0, None), (None, LOW), (2, LOW)])
def test_a_promise_of_an_impossible_ratification_is_malformed(ratification):
    with pytest.raises(Malformed):
        Promise(TEN, 1, False, *ratification)
