from dataclasses import replace

import pytest

from oceanfs.history.motion import Loan, Recall
from oceanfs.history.transfer import Promise
from oceanfs.history.units import WeightUnits
from oceanfs.keys.signed import sign
from oceanfs.voting.holdings import MAX_UNRECORDED, Holdings
from oceanfs.voting.statement import Act, counts_after
from testkit.signing import identity
from tests.voting.group import HIGH, LOW, Group, acts

VOTE, RATIFY, ENTER = Act.VOTE, Act.RATIFY, Act.ENTER
GROUP = Group(a=1, b=1, c=1, r=0)
A, B, R = (identity(name).id for name in "abr")
OF_A, ALL = GROUP.units("a"), GROUP.units("abc")
GIFT = GROUP.gives("a", "r", OF_A)

FLAWED = {
    "another volume": GROUP.gives("a", "r", OF_A, volume=HIGH),
    "another generation": GROUP.gives("a", "r", OF_A, generation=1),
    "another epoch": GROUP.gives("a", "r", OF_A, epoch=1),
    "a later election": GROUP.gives("a", "r", OF_A, election=2),
    "out of turn": GROUP.gives("a", "r", OF_A, serial=2),
    "to itself": GROUP.gives("a", "a", OF_A),
    "to a stranger": GROUP.gives("a", "z", OF_A),
    "of nothing": GROUP.gives("a", "r", WeightUnits()),
    "of another's units": GROUP.gives("a", "r", GROUP.units("ab")),
    "a promise for another's units": GROUP.gives("a", "r", OF_A, Promise(ALL, round=1)),
    "forged": sign(identity("r"), GIFT.body),
}


def receiver_of(transfer, **knowledge):
    return GROUP.ballot("r", holdings=Holdings(GROUP.tip, [transfer]), **knowledge)


def test_a_transfer_moves_its_units_once():
    holdings = Holdings(GROUP.tip)
    assert [holdings.hear(GIFT), holdings.hear(GIFT)] == [True, False]
    assert (holdings.roster[A].units, holdings.roster[R].units) == (WeightUnits(), OF_A)


@pytest.mark.parametrize("flaw", FLAWED)
def test_a_flawed_transfer_moves_nothing(flaw):
    assert Holdings(GROUP.tip, [FLAWED[flaw]]).roster == GROUP.tip.roster


def test_nothing_is_transferred_to_a_lazy_device_or_on_a_byzantine_volume():
    roster = GROUP.tip.roster
    for changed in (roster.with_member(replace(roster[R], lazy=True)), replace(roster, byzantine=True)):
        assert not Holdings(replace(GROUP.tip, roster=changed)).hear(GIFT)


def test_units_are_passed_on_only_after_they_have_come():
    holdings, onward = Holdings(GROUP.tip), GROUP.gives("r", "b", OF_A)
    assert [holdings.hear(each) for each in (onward, GIFT, onward)] == [False, True, True]


def test_a_giver_has_only_so_many_transfers_unrecorded():
    gifts = [GROUP.gives("a", "r", WeightUnits((n, n + 1)), serial=n + 1) for n in range(MAX_UNRECORDED + 1)]
    assert Holdings(GROUP.tip, gifts).transfers == gifts[:-1]
    assert Holdings(GROUP.after(transfers=(gifts[0],)).tip, gifts).transfers == gifts[1:]


def test_a_loan_cancels_an_unrecorded_transfer_even_once_the_giver_has_its_units_back():
    lent = GROUP.after("bc", Loan(0, A, B))
    returned = lent.after("a", Recall(1, 0))
    assert returned.units("a") == OF_A
    assert Holdings(lent.tip, [GIFT]).transfers == Holdings(returned.tip, [GIFT]).transfers == []


def test_the_giver_says_nothing_more():
    assert acts(GROUP.ballot("a", [LOW], holdings=Holdings(GROUP.tip, [GIFT])).advance(0, ALL)) == []


def test_the_receivers_statements_prove_their_own_units():
    (vote,) = receiver_of(GIFT, holds=[LOW]).advance(0, ALL).statements
    assert vote.body.units == OF_A
    assert counts_after(vote, GROUP.tip)
    assert not counts_after(sign(identity("r"), replace(vote.body, transfers=())), GROUP.tip)


def test_units_that_have_voted_do_not_vote_again_in_other_hands():
    giver = GROUP.ballot("a", [HIGH])
    said = giver.advance(0, ALL).statements
    assert acts(receiver_of(giver.transfer(R, OF_A, is_loan=False), holds=[LOW], heard=said).advance(0, ALL)) == []


def test_a_receiver_that_never_heard_its_units_speak_moves_on_and_announces_their_ratification():
    giver = GROUP.ballot("a", [HIGH], [GROUP.says("b", VOTE, HIGH)])
    giver.advance(0, ALL)
    receiver = receiver_of(giver.transfer(R, OF_A, is_loan=False), holds=[LOW])
    assert receiver.ratified == [HIGH]
    assert acts(receiver.advance(0, ALL)) == [(ENTER, 1, HIGH)]


def test_a_promise_binds_only_in_its_own_election():
    gift = GROUP.gives("a", "r", OF_A, Promise(OF_A, 3, True, 3, HIGH))
    later = GROUP.after(transfers=(GROUP.gives("b", "c", GROUP.units("b")),))
    assert acts(later.ballot("r", [LOW], holdings=Holdings(later.tip, [gift])).advance(0, ALL)) == [(VOTE, 0, LOW)]


def test_units_that_ratify_in_two_hands_count_once():
    as_receiver = replace(GROUP.says("r", RATIFY, LOW).body, units=OF_A, transfers=(GIFT,))
    heard = [GROUP.says("a", RATIFY, LOW), sign(identity("r"), as_receiver)]
    assert GROUP.ballot("c", heard=heard).advance(0, ALL).certificate is None
