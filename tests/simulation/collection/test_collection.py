import pytest

from testkit.simulation.collection.broken_rules import BROKEN_RULES, first_catch
from testkit.simulation.collection.referee import DataLost
from testkit.simulation.collection.scenario import simulate

SEARCH_SEEDS = 20
QUICK_RULES = [rule for rule, (failure, _) in BROKEN_RULES.items() if failure is DataLost]
"""The others show only at the end of a run, and are left to `tools/simulate collection --broken`."""


@pytest.mark.parametrize("seed", range(3))
def test_no_needed_block_goes_and_all_garbage_does(seed):
    counts = simulate(seed)
    assert counts["sweeps beside a pending update"]
    assert counts["sweeps beside a candidate"]


@pytest.mark.parametrize("rule", QUICK_RULES, ids=lambda rule: rule.__name__)
def test_a_broken_rule_is_caught(rule):
    _, first = BROKEN_RULES[rule]
    assert first_catch(rule, range(first, first + 2 * SEARCH_SEEDS, 2)) is not None
