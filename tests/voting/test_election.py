from dataclasses import replace

import pytest

from oceanfs.voting.base_election import GRACE_S, TIMEOUT_S, ElectionStep
from oceanfs.voting.statement import Act
from tests.voting.group import HIGH, LOW, MIDDLE, Group, acts

VOTE, RATIFY, ENTER = Act.VOTE, Act.RATIFY, Act.ENTER
THREE = Group(a=1, b=1, c=1, r=0)
ALL = THREE.units("abc")


def election(name, holds=(), heard=(), remembered=(), group=THREE):
    return group.ballot(name, holds, heard, remembered)


def converse(elections, reachable):
    """Passes every statement to everyone, with the clock stopped, until nobody has more to say."""
    while True:
        steps = [each.advance(0, reachable) for each in elections]
        if not any(step.statements for step in steps):
            return steps
        for each in elections:
            for step in steps:
                for statement in step.statements:
                    each.hear(statement)


def test_a_sole_voter_commits_in_one_step():
    group = Group(a=1)
    step = election("a", [LOW], group=group).advance(0, group.units("a"))
    assert acts(step) == [(VOTE, 0, LOW), (RATIFY, 0, LOW)]
    assert step.certificate.proves(LOW, group.tip)


def test_a_voter_with_no_candidate_is_quiet():
    assert election("a").advance(0, ALL) == ElectionStep((), None, None)


def test_a_voter_left_alone_votes_once_and_sets_no_timer():
    a = election("a", [HIGH, LOW])
    assert acts(a.advance(0, THREE.units("a"))) == [(VOTE, 0, LOW)]
    assert a.advance(1e6, THREE.units("a")) == ElectionStep((), None, None)


def test_a_voter_follows_a_vote_that_it_has_heard():
    step = election("a", [LOW, HIGH], [THREE.says("b", VOTE, HIGH)]).advance(0, ALL)
    assert acts(step) == [(VOTE, 0, HIGH), (RATIFY, 0, HIGH)]
    assert step.certificate is None


def test_a_voter_backs_a_winner_only_once_it_holds_the_blocks():
    a = election("a", heard=[THREE.says(name, VOTE, LOW) for name in "bc"])
    assert acts(a.advance(0, ALL)) == []
    a.hold(LOW)
    assert acts(a.advance(0, ALL)) == [(VOTE, 0, LOW), (RATIFY, 0, LOW)]


def test_a_voter_that_has_ratified_waits_for_the_others_without_a_timer():
    a = election("a", [LOW], [THREE.says("b", VOTE, LOW)])
    a.advance(0, ALL)
    assert a.advance(1e6, ALL) == ElectionStep((), None, None)


def test_a_non_voter_says_nothing_and_still_learns_the_result():
    r = election("r", [LOW], [THREE.says("a", RATIFY, LOW)])
    assert r.advance(0, ALL) == ElectionStep((), None, None)
    r.hear(THREE.says("b", RATIFY, LOW))
    assert r.advance(0, ALL).certificate.proves(LOW, THREE.tip)


def test_ratifications_from_different_rounds_do_not_add_up():
    r = election("r", heard=[THREE.says("a", RATIFY, LOW, 0), THREE.says("b", RATIFY, LOW, 1)])
    assert r.advance(0, ALL).certificate is None


def test_two_writers_with_the_third_voter_off_settle_it_in_a_run_off():
    a, b = election("a", [HIGH]), election("b", [LOW])
    (vote_a,), (vote_b,) = (each.advance(0, THREE.units("ab")).statements for each in (a, b))
    a.hear(vote_b)
    a.hold(LOW)
    b.hear(vote_a)
    b.hold(HIGH)
    steps = converse([a, b], THREE.units("ab"))
    assert all(step.certificate.proves(LOW, THREE.tip) for step in steps)
    assert a.round == b.round == 1


def test_a_split_vote_waits_a_moment_for_a_reachable_voter():
    a = election("a", [LOW], [THREE.says("b", VOTE, HIGH)])
    step = a.advance(0, ALL)
    assert acts(step) == [(VOTE, 0, LOW)]
    assert GRACE_S <= step.wake_at_s < 2 * GRACE_S
    assert acts(a.advance(step.wake_at_s, ALL)) == [(ENTER, 1, None)]


@pytest.mark.parametrize("round", [0, 1, 5])
def test_the_wait_for_a_winners_blocks_doubles_with_each_round(round):
    a = election("a", heard=[THREE.says(name, VOTE, LOW, round) for name in "bc"])
    wake_at_s = a.advance(0, ALL).wake_at_s
    assert TIMEOUT_S * 2**round <= wake_at_s < 2 * TIMEOUT_S * 2**round
    assert acts(a.advance(wake_at_s - 0.001, ALL)) == []
    assert acts(a.advance(wake_at_s, ALL)) == [(ENTER, round + 1, None)]


def test_a_voter_that_sees_a_later_round_never_acts_in_an_earlier_one():
    a = election("a", [LOW], [THREE.says("b", ENTER, HIGH, 3, ratified_round=0)])
    assert acts(a.advance(0, ALL)) == [(ENTER, 3, None)]
    a.hear(THREE.says("b", VOTE, LOW, 1))
    a.hear(THREE.says("c", VOTE, LOW, 1))
    assert acts(a.advance(0, ALL)) == []


def test_a_run_off_keeps_to_what_an_entrant_ratified():
    a = election("a", [LOW, HIGH], [THREE.says("b", ENTER, HIGH, 1, ratified_round=0)])
    assert acts(a.advance(0, ALL)) == [(ENTER, 1, None), (VOTE, 1, HIGH)]


def test_a_restarted_voter_does_not_vote_again():
    a = election("a", [LOW, HIGH], remembered=[THREE.says("a", VOTE, HIGH)])
    assert acts(a.advance(0, ALL)) == []


@pytest.mark.parametrize("order", [list, reversed])
def test_a_restarted_voter_announces_its_latest_ratification(order):
    before = [THREE.says("a", RATIFY, LOW), THREE.says("a", ENTER, LOW, 2, 0), THREE.says("a", RATIFY, MIDDLE, 2)]
    a = election("a", heard=[THREE.says("b", ENTER, None, 3)], remembered=order(before))
    assert a.advance(0, ALL).statements == (THREE.says("a", ENTER, MIDDLE, 3, ratified_round=2),)


def test_a_statement_is_news_only_once():
    a, vote = election("a"), THREE.says("b", VOTE, LOW)
    assert [a.hear(vote), a.hear(vote)] == [True, False]


def test_a_forgery_does_not_shut_out_the_genuine_statement():
    a, vote = election("a"), THREE.says("b", VOTE, LOW)
    assert [a.hear(replace(vote, signature=bytes(64))), a.hear(vote)] == [False, True]
