"""No lost update, whatever the devices do and in whatever order they meet.

OCEANFS_MERGE_SEEDS=10000 runs more seeds, and OCEANFS_MERGE_SEEDS=731:732 replays one.
"""

import os

import pytest

from tests.merge.workloads import Branches, Databases, DirectoryDatabases, Files

SEEDS = range(*map(int, os.environ.get("OCEANFS_MERGE_SEEDS", "500").split(":")))
ONCE_FAILED = [828, 1556, 2253, 2697, 2733, 8203, 9009, 11069, 12898, 15513, 15846, 17133, 18924, 21918, 23571, 25515]
ONCE_FAILED += [788, 7423, 27789, 29894, 35672, 37809, 47603]
BATCH = 100
WORKLOADS = [Files, Files, Files, Databases, Branches]


def history_for(seed):
    return WORKLOADS[seed % len(WORKLOADS)](seed)


@pytest.mark.parametrize("seeds", [ONCE_FAILED, *(SEEDS[at : at + BATCH] for at in range(0, len(SEEDS), BATCH))])
def test_devices_agree_on_a_sound_tree_that_has_every_last_write(seeds):
    for seed in seeds:
        live_through(history_for(seed), f"Replay with OCEANFS_MERGE_SEEDS={seed}:{seed + 1}")


@pytest.mark.parametrize(
    "seeds", [[155, 299, 589], *(SEEDS[at : at + BATCH : 10] for at in range(0, len(SEEDS), BATCH))]
)
def test_a_database_that_is_a_directory_is_never_mixed_or_lost(seeds):
    for seed in seeds:
        live_through(DirectoryDatabases(seed), f"Replay with OCEANFS_MERGE_SEEDS={seed}:{seed + 1}")


def live_through(history, how_to_replay):
    try:
        history.run()
        history.check()
    except Exception as error:
        error.add_note("\n".join([*history.trace, how_to_replay]))
        raise


@pytest.mark.parametrize("seed", range(10))
def test_a_seed_replays_to_the_same_root(seed):
    first, second = history_for(seed), history_for(seed)
    first.run()
    second.run()
    assert first.fleet.devices[0].working.base.root == second.fleet.devices[0].working.base.root
