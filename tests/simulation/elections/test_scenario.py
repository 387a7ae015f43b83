import os
import subprocess
import sys
from collections import Counter

import pytest

from testkit.simulation.elections.liars import Lie
from testkit.simulation.elections.scenario import simulate

HARD_CASES = [
    *Lie,
    *(f"carries {action}" for action in ("RoleChange", "Gift", "Loan", "Recall", "Retirement", "Revocation")),
    *(f"deserts with its {what}" for what in ("candidate", "ratification", "transfer")),
    "enters",
    "admits",
    "transfers in mid-election",
    "transfers with no quorum",
    "cancels a transfer",
    "renumbers",
    "names a proxy",
    "dies in the calm",
    "returns",
    "proves a lie",
    "refuses a forged commit",
    "fails to fetch",
    "loses",
    "loses power",
    "crashes",
    *(f"crashes {when} a sync" for when in ("before", "during", "after")),
    "crashes before installing",
    "crashes after installing",
]


def outcome_of(seed, real_signatures=False):
    try:
        return simulate(seed, real_signatures=real_signatures)
    except Exception as failure:
        failure.add_note(f"Replay with: tools/simulate --first {seed} --trace{' --real-signatures' * real_signatures}")
        raise


def test_every_promise_is_kept_through_every_kind_of_fault():
    outcomes = [outcome_of(seed) for seed in range(150)]
    counts = sum((outcome.counts for outcome in outcomes), Counter())
    assert [case for case in HARD_CASES if not counts[case]] == []
    recovered = [(each.byzantine, each.in_pairs) for each in outcomes if each.recovery_s is not None]
    assert len(set(recovered)) == 4
    assert len(recovered) > 0.8 * len(outcomes)


@pytest.mark.parametrize("seed", [626, 652, 881, 1147])
def test_an_honest_peer_is_not_dropped_for_an_update_whose_writer_has_just_been_demoted(seed):
    assert outcome_of(seed).counts["commits"]


def test_no_assertion_fails_when_a_peer_relays_a_ratification_that_this_device_does_not_remember():
    assert outcome_of(5944).counts[Lie.TWO_RATIFICATIONS]


def test_the_promises_are_kept_with_real_signatures():
    assert sum(outcome_of(seed, real_signatures=True).elections for seed in range(10)) >= 10


def traced(seed, hash_seed):
    command = [sys.executable, "-m", "testkit", "elections", "--first", str(seed), "--trace"]
    environment = {**os.environ, "PYTHONHASHSEED": str(hash_seed)}
    lines = subprocess.check_output(command, env=environment, text=True).splitlines()
    return [line for line in lines if not line.endswith("s of CPU")]


def test_a_seed_replays_exactly_in_another_process():
    assert traced(5, hash_seed=1) == traced(5, hash_seed=2) != traced(6, hash_seed=1)
