from dataclasses import replace

import pytest

from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.signed import sign
from oceanfs.voting.statement import Act
from oceanfs.voting.statement_log import Equivocation, StatementLog
from testkit.signing import identity
from tests.voting.group import HIGH, LOW, MIDDLE, Group

FOUR = Group(a=1, b=1, c=1, d=1, byzantine=True)
THREE = Group(a=1, b=1, c=1)
LIAR = identity("b")
VOTE = FOUR.says("b", Act.VOTE, LOW)


def admitted(group, *statements):
    book = StatementLog(group.tip)
    return book, [book.admit(statement) for statement in statements]


@pytest.mark.parametrize("group", [THREE, FOUR], ids=["ordinary", "byzantine"])
@pytest.mark.parametrize("act", [Act.VOTE, Act.RATIFY])
def test_backing_two_candidates_in_a_round_is_passed_on_and_proved(group, act):
    book, were_news = admitted(group, group.says("b", act, LOW), group.says("b", act, HIGH))
    assert were_news == [True, True]
    assert book.equivocations[LIAR.id].is_proved(group.tip)


def test_nothing_more_is_taken_from_a_proved_liar_on_a_byzantine_volume():
    _, were_news = admitted(FOUR, *(FOUR.says("b", Act.VOTE, each) for each in (LOW, HIGH, MIDDLE)))
    assert were_news == [True, True, False]


@pytest.mark.parametrize(
    "claim",
    [
        {"units": FOUR.units("bc")},
        {"units": FOUR.units("b").first(1)},
        {"transfers": (FOUR.gives("a", "b", FOUR.units("a")),)},
    ],
    ids=["more", "a part", "transfers"],
)
def test_a_false_claim_of_weight_is_not_counted_and_is_proved(claim):
    book, were_news = admitted(FOUR, sign(LIAR, replace(VOTE.body, **claim)))
    assert (were_news, book.statements) == ([False], {})
    assert book.equivocations[LIAR.id].is_proved(FOUR.tip)


def test_two_parcels_of_one_voter_may_back_different_candidates():
    vote, part = THREE.says("b", Act.VOTE, LOW).body, THREE.units("b").first(9)
    votes = replace(vote, units=part), replace(vote, units=vote.units - part, candidate=HIGH)
    book, were_news = admitted(THREE, *(sign(LIAR, each) for each in votes))
    assert (were_news, book.equivocations) == ([True, True], {})


@pytest.mark.parametrize(
    "others",
    [
        (),
        (VOTE,),
        (FOUR.says("b", Act.VOTE, HIGH, round=1),),
        (FOUR.says("b", Act.RATIFY, HIGH),),
        (FOUR.says("c", Act.VOTE, HIGH),),
        (THREE.says("b", Act.VOTE, HIGH),),
        (sign(identity("c"), replace(VOTE.body, candidate=HIGH)),),
    ],
    ids=["alone", "twice", "another round", "another act", "another voter", "another election", "forged"],
)
def test_an_honest_vote_cannot_be_made_into_a_proof_of_lying(others):
    assert not Equivocation((VOTE, *others)).is_proved(FOUR.tip)


@pytest.mark.parametrize("count", [0, 3])
def test_a_proof_of_the_wrong_size_is_malformed(count):
    with pytest.raises(Malformed):
        Equivocation((VOTE,) * count)


def test_a_flood_is_cut_off_and_marks_its_sender_alone(monkeypatch):
    monkeypatch.setattr("oceanfs.voting.statement_log.MAX_STATEMENTS", 5)
    book, were_news = admitted(FOUR, *(FOUR.says("b", Act.ENTER, None, round) for round in range(1, 10)))
    assert (sum(were_news), list(book.liars)) == (6, [LIAR.id])
    assert book.admit(FOUR.says("c", Act.VOTE, LOW))


def test_a_certificate_leaves_out_what_adds_no_units():
    whole = THREE.says("b", Act.RATIFY, LOW)
    part = sign(LIAR, replace(whole.body, units=whole.body.units.first(1)))
    book, _ = admitted(THREE, whole, part, THREE.says("c", Act.RATIFY, LOW))
    assert book.certificate(0, LOW) == THREE.certificate("bc", LOW)
