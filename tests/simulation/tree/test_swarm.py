import trio

from benchmarks.tree import workloads
from benchmarks.tree.replay import Replay
from oceanfs.history.roster import Role
from testkit.simulation.cluster import run_cluster
from testkit.simulation.repeatable import seed_devices, seed_scheduler
from testkit.simulation.tree_results import LONE_DEATHS

READERS, CROWD = 6, 15


def test_the_benchmarks_devices_carry_every_commit_to_every_reader_and_outlive_a_third_of_them(monkeypatch):
    seed_scheduler(monkeypatch, 0)
    seed_devices(monkeypatch, 0)

    async def experiment(cluster):
        await workloads.prepare(cluster)
        return await workloads.stream(cluster, 2), await workloads.kill(cluster)

    run, reattachment = run_cluster([Role.READER] * READERS, 0, experiment)
    assert len(run.arrivals) == READERS * run.commits > 0
    assert len(reattachment.tree) == (READERS - LONE_DEATHS) * 2 // 3
    assert len(Replay(CROWD, 0).play(run).arrivals) == CROWD * run.commits


def test_the_blocks_of_a_merge_travel_with_its_candidate_so_that_no_voter_has_to_ask(monkeypatch):
    seed_scheduler(monkeypatch, 0)
    seed_devices(monkeypatch, 0)

    async def write_thrice(device):
        for _ in range(3):
            await workloads.write(device)

    async def experiment(cluster):
        await workloads.prepare(cluster)
        before, settled = cluster.voters_bytes(), []
        cluster.voters[0].ledger.listeners.append(settled.extend)
        async with trio.open_nursery() as nursery:
            for device in cluster.voters:
                nursery.start_soon(write_thrice, device)
        return settled, cluster.voters_bytes() - before

    settled, sent_bytes = run_cluster([Role.READER], 0, experiment)
    assert any(version.body.root.name != update.body.after.name for version, update in settled), "nothing was merged"
    assert sent_bytes["BlockPush"] and not sent_bytes["WantBlocks"]
