from dataclasses import replace

import pytest

from oceanfs.encoding.shapes import Malformed
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.statement import Act
from tests.voting.group import HIGH, LOW, Group

GROUP = Group(a=1, b=1, c=1)
FIRST = GROUP.says("a", Act.RATIFY, LOW)

BAD_SECONDS = {
    "the same voter again": FIRST,
    "a vote": GROUP.says("b", Act.VOTE, LOW),
    "another round": GROUP.says("b", Act.RATIFY, LOW, round=1),
    "another candidate": GROUP.says("b", Act.RATIFY, HIGH),
    "another election": Group(a=1, b=1, d=1).says("b", Act.RATIFY, LOW),
    "a forged signature": replace(GROUP.says("b", Act.RATIFY, LOW), signature=FIRST.signature),
}


def test_a_majority_of_ratifications_proves_its_candidate_and_no_other():
    certificate = GROUP.certificate("ac", LOW)
    assert certificate.candidate == LOW
    assert certificate.proves(LOW, GROUP.tip)
    assert not certificate.proves(HIGH, GROUP.tip)


def test_weight_counts_and_heads_do_not():
    group = Group(a=3, b=1, c=1)
    assert group.certificate("a", LOW).proves(LOW, group.tip)
    assert not group.certificate("bc", LOW).proves(LOW, group.tip)


def test_one_unit_decides_between_two_equal_voters():
    group = Group(a=1, b=1)
    assert group.certificate("a", LOW).proves(LOW, group.tip)
    assert not group.certificate("b", LOW).proves(LOW, group.tip)


@pytest.mark.parametrize("second", BAD_SECONDS)
def test_a_minority_cannot_be_padded_into_a_proof(second):
    assert not Certificate((FIRST, BAD_SECONDS[second])).proves(LOW, GROUP.tip)


def test_an_empty_certificate_is_malformed():
    with pytest.raises(Malformed):
        Certificate(())
