from collections import Counter

import pytest

from testkit.simulation.tree.broken_rules import BROKEN_RULES, first_catch
from testkit.simulation.tree.scenario import simulate

SEEDS, SEARCH_SEEDS = 60, 2000
HARDSHIPS = (
    "dies", "leaves", "partitions", "changes voters", "slows down", "lies", "invalidates",
    "attaches with a subtree", "moves with a subtree", "hears Frozen",
)  # fmt: skip


def test_the_tree_keeps_its_rules_through_every_kind_of_fault():
    counts = sum(map(simulate, range(SEEDS)), Counter())
    assert all(counts[what] for what in HARDSHIPS), counts


def test_a_seed_replays_exactly():
    first, second = [], []
    simulate(3, first.append)
    simulate(3, second.append)
    assert first == second != []


@pytest.mark.parametrize("rule", BROKEN_RULES, ids=lambda rule: rule.name)
def test_a_broken_rule_is_caught_on_a_seed_that_the_real_rule_passes(rule):
    seed = first_catch(rule, range(rule.seed, rule.seed + SEARCH_SEEDS))
    assert seed is not None
    simulate(seed)
