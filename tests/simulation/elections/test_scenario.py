import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.simulation.elections.scenario import simulate

TOOL = Path(__file__).parents[3] / "tools" / "simulate"
HARD_CASES = [
    "enters",
    "joins",
    "deserts with its candidate",
    "deserts with its ratification",
    "fails to fetch",
    "loses",
    "crashes",
    "crashes before persisting",
    "crashes before sending",
    "crashes before installing",
    "crashes after installing",
]


def outcome_of(seed):
    try:
        return simulate(seed)
    except Exception as failure:
        failure.add_note(f"Replay with: tools/simulate --first {seed} --trace")
        raise


@pytest.mark.parametrize("first", [0, 50, 100])
def test_every_promise_is_kept_through_every_kind_of_fault(first):
    outcomes = [outcome_of(seed) for seed in range(first, first + 50)]
    counts = sum((outcome.counts for outcome in outcomes), Counter())
    assert [case for case in HARD_CASES if not counts[case]] == []
    assert {outcome.in_pairs for outcome in outcomes} == {False, True}


def traced(seed, hash_seed):
    command = [sys.executable, TOOL, "--first", str(seed), "--trace"]
    environment = {**os.environ, "PYTHONHASHSEED": str(hash_seed)}
    *events, _cpu_time = subprocess.check_output(command, env=environment, text=True).splitlines()
    return events


def test_a_seed_replays_exactly_in_another_process():
    assert traced(5, hash_seed=1) == traced(5, hash_seed=2) != traced(6, hash_seed=1)
