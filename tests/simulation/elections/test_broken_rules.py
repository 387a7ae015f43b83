import pytest

from tests.simulation.elections import broken_rules
from tests.simulation.elections.referee import Contradiction, Disagreement, NotStored, UnsoundCurrency
from tests.simulation.elections.scenario import Restless, Stuck, simulate

SEEDS = range(100, 600)
"""The search stops at the first catch. The rarest, a winner whose blocks are gone, shows in about one seed in 100."""


def verdict(seed):
    try:
        simulate(seed)
    except AssertionError as failure:
        return type(failure)
    return None


@pytest.mark.parametrize(
    ("break_rule", "expected"),
    [
        (broken_rules.commit_at_the_win, Disagreement),
        (broken_rules.commit_at_the_win_and_forget_on_restart, Disagreement),
        (broken_rules.let_the_leader_win_early, Disagreement),
        (broken_rules.ignore_what_entrants_ratified, Disagreement),
        (broken_rules.forget_on_restart, Contradiction),
        (broken_rules.hide_own_ratification, Contradiction),
        (broken_rules.vote_without_the_blocks, NotStored),
        (broken_rules.keep_the_units_given_away, UnsoundCurrency),
        (broken_rules.drop_a_unit_at_each_join, UnsoundCurrency),
        (broken_rules.hold_no_run_offs, Stuck),
        (broken_rules.wait_for_ever_for_a_winners_blocks, Stuck),
        (broken_rules.poll, Restless),
    ],
)
def test_a_broken_rule_is_caught_on_a_seed_that_the_real_rule_passes(break_rule, expected, monkeypatch):
    with monkeypatch.context() as patch:
        break_rule(patch)
        seed = next((seed for seed in SEEDS if verdict(seed) is expected), None)
    assert seed is not None
    assert verdict(seed) is None
