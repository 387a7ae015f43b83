from oceanfs.voting.base_election import ElectionStep
from oceanfs.voting.byzantine import APART_S, PICK_S
from oceanfs.voting.statement import Act
from tests.voting.group import HIGH, LOW, MIDDLE, Group, acts

VOTE, RATIFY, ENTER = Act.VOTE, Act.RATIFY, Act.ENTER
FOUR = Group(a=1, b=1, c=1, d=1, byzantine=True)
"""In its first election b picks in round 1, c in round 2 and a in round 4."""
ALL, APART = FOUR.units("abcd"), FOUR.units("ab")
BOUND_TO_HIGH = [FOUR.says("a", VOTE, HIGH), FOUR.says("a", RATIFY, HIGH)]


def said(names, act, candidate, round=0):
    return [FOUR.says(name, act, candidate, round) for name in names]


def test_half_the_weight_neither_wins_nor_commits():
    a = FOUR.ballot("a", [LOW], said("b", VOTE, LOW) + said("bc", RATIFY, LOW))
    assert FOUR.units("ab").is_majority
    step = a.advance(0, ALL)
    assert (acts(step), step.certificate) == ([(VOTE, 0, LOW)], None)
    assert not FOUR.certificate("ab", LOW).proves(LOW, FOUR.tip)


def test_three_of_four_win_and_commit_and_the_winning_votes_are_to_be_kept():
    step = FOUR.ballot("a", [LOW], said("bc", VOTE, LOW) + said("bc", RATIFY, LOW)).advance(0, ALL)
    assert acts(step) == [(VOTE, 0, LOW), (RATIFY, 0, LOW)]
    assert step.certificate.proves(LOW, FOUR.tip)
    assert set(step.evidence) == set(said("abc", VOTE, LOW))


def test_one_voter_cannot_lead_another_to_a_later_round_and_two_can():
    a = FOUR.ballot("a", heard=said("d", ENTER, None, 2**62))
    assert a.advance(1e9, ALL) == ElectionStep((), None, None)
    a.hear(FOUR.says("b", ENTER, None, 2))
    assert acts(a.advance(1e9, ALL)) == [(ENTER, 2, None)]


def test_a_round_that_nobody_can_win_is_left_at_once():
    a = FOUR.ballot("a", [LOW], remembered=said("a", VOTE, LOW) + said("b", VOTE, MIDDLE) + said("c", VOTE, HIGH))
    assert acts(a.advance(0, APART)) == [(ENTER, 1, None)]


def test_a_run_off_copies_its_picker_and_nobody_else():
    a = FOUR.ballot("a", [LOW, HIGH], said("cd", VOTE, LOW, 1))
    assert acts(a.advance(0, ALL)) == [(ENTER, 1, None)]
    a.hear(FOUR.says("b", VOTE, HIGH, 1))
    assert acts(a.advance(0, ALL))[0] == (VOTE, 1, HIGH)


def test_a_picker_picks_the_latest_winner_and_ignores_a_bare_claim_of_ratification():
    claim = FOUR.says("d", ENTER, LOW, 4, ratified_round=2)
    heard = [*said("bcd", VOTE, MIDDLE), *said("bcd", VOTE, HIGH, 1), *said("b", ENTER, None, 4), claim]
    assert acts(FOUR.ballot("a", [LOW, MIDDLE, HIGH], heard).advance(0, ALL)) == [(ENTER, 4, None), (VOTE, 4, HIGH)]


def test_a_voter_that_has_ratified_follows_another_pick_only_once_that_has_won_since():
    a = FOUR.ballot("a", [LOW, HIGH], said("cd", VOTE, LOW, 2), BOUND_TO_HIGH)
    assert acts(a.advance(0, ALL)) == [(ENTER, 2, HIGH)]
    for vote in said("bcd", VOTE, LOW, 1):
        a.hear(vote)
    assert acts(a.advance(0, ALL)) == [(VOTE, 2, LOW), (RATIFY, 2, LOW)]


def test_a_proved_liar_counts_for_whatever_it_may_have_told_others():
    step = FOUR.ballot("a", [LOW], said("d", VOTE, MIDDLE) + said("d", VOTE, HIGH) + said("b", VOTE, LOW)).advance(
        0, ALL
    )
    assert acts(step) == [(VOTE, 0, LOW), (RATIFY, 0, LOW)]
    restarted = FOUR.ballot("a", [LOW], said("bc", ENTER, None, 4), step.evidence + step.statements)
    assert acts(restarted.advance(0, ALL)) == [(ENTER, 4, LOW), (VOTE, 4, LOW)]


def test_a_silent_picker_is_passed_over_soon_with_a_quorum_in_reach_and_in_the_end_without():
    for reachable, wait_s in ((ALL, PICK_S), (APART, 2 * APART_S)):
        a = FOUR.ballot("a", [LOW], said("cd", ENTER, None, 1))
        wake_at_s = a.advance(0, reachable).wake_at_s
        assert wait_s <= wake_at_s < 2 * wait_s
        assert acts(a.advance(wake_at_s, reachable)) == [(ENTER, 2, None)]


def test_with_no_quorum_in_reach_a_won_round_has_no_deadline_until_somebody_leaves_it():
    a = FOUR.ballot("a", [LOW], said("bc", VOTE, LOW))
    assert a.advance(0, APART).wake_at_s is None
    a.hear(FOUR.says("b", ENTER, None, 1))
    assert a.advance(0, APART).wake_at_s >= APART_S
