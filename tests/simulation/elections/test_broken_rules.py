import pytest

from testkit.simulation.elections.broken_rules import BROKEN_RULES, first_catch
from testkit.simulation.elections.scenario import simulate

SEARCH_SEEDS = 2000


@pytest.mark.parametrize("rule", BROKEN_RULES, ids=lambda rule: rule.apply.__name__)
def test_a_broken_rule_is_caught_on_a_seed_that_the_real_rule_passes(rule):
    seed = first_catch(rule, range(rule.seed, rule.seed + SEARCH_SEEDS))
    assert seed is not None
    simulate(seed)


@pytest.mark.parametrize(
    ("name", "sentence"),
    [
        ("release_without_a_sync", "No statement is released before it is durable."),
        ("hide_own_ratification", "Units enter a round with their latest ratification"),
        ("ignore_the_byzantine_lock", "A ratification binds"),
        ("keep_the_units_given_to_a_newcomer", "Every unit has exactly one holder."),
    ],
)
def test_the_production_codes_own_assertion_stops_a_broken_rule(name, sentence, monkeypatch):
    (rule,) = (each for each in BROKEN_RULES if each.apply.__name__ == name)
    seed = first_catch(rule, range(rule.seed, rule.seed + SEARCH_SEEDS))
    rule.apply(monkeypatch)
    with pytest.raises(AssertionError, match=sentence):
        simulate(seed)
