from collections import Counter

import pytest

from testkit.simulation.locks.broken_rules import BROKEN_RULES, first_catch
from testkit.simulation.locks.scenario import simulate

SEEDS, SEARCH_SEEDS = 8, 500
HARDSHIPS = (
    "crashes",
    "freezes",
    "partitions",
    "loses",
    "is interrupted",
    "is refused",
    "reads",
    "checks of exclusion",
)


def test_locks_keep_their_rules_through_every_kind_of_fault():
    counts = sum(map(simulate, range(SEEDS)), Counter())
    assert all(counts[what] for what in HARDSHIPS), counts


def test_a_seed_replays_exactly():
    first, second = [], []
    simulate(1, first.append)
    simulate(1, second.append)
    assert first == second != []


@pytest.mark.parametrize("rule", BROKEN_RULES, ids=lambda rule: rule.name)
def test_a_broken_rule_is_caught_on_a_seed_that_the_real_rule_passes(rule):
    seed = first_catch(rule, range(rule.seed, rule.seed + SEARCH_SEEDS))
    assert seed is not None
    simulate(seed)
