import pytest

from testkit.simulation.elections.broken_rules import BROKEN_RULES, first_catch
from testkit.simulation.elections.scenario import simulate

SEARCH_SEEDS = 2000


@pytest.mark.parametrize("rule", BROKEN_RULES, ids=lambda rule: rule.apply.__name__)
def test_a_broken_rule_is_caught_on_a_seed_that_the_real_rule_passes(rule):
    seed = first_catch(rule, range(rule.seed, rule.seed + SEARCH_SEEDS))
    assert seed is not None
    simulate(seed)
