import trio

from benchmarks.tree import workloads
from benchmarks.tree.replay import Replay
from oceanfs.history.roster import Role
from testkit.simulation.readings import LONE_DEATHS
from testkit.simulation.repeatable import seed_devices, seed_scheduler
from testkit.simulation.swarm import run_swarm

READERS, CROWD = 6, 15


def test_the_benchmarks_devices_carry_every_commit_to_every_reader_and_outlive_a_third_of_them(monkeypatch):
    seed_scheduler(monkeypatch, 0)
    seed_devices(monkeypatch, 0)

    async def experiment(swarm):
        await workloads.prepare(swarm)
        return await workloads.stream(swarm, 2), await workloads.kill(swarm)

    run, healing = run_swarm([Role.READER] * READERS, 0, experiment)
    assert len(run.arrivals) == READERS * run.commits > 0
    assert len(healing.tree) == (READERS - LONE_DEATHS) * 2 // 3
    assert len(Replay(CROWD, 0).play(run).arrivals) == CROWD * run.commits


def test_the_blocks_of_a_merge_travel_with_its_candidate_so_that_no_voter_has_to_ask(monkeypatch):
    seed_scheduler(monkeypatch, 0)
    seed_devices(monkeypatch, 0)

    async def write_thrice(device):
        for _ in range(3):
            await workloads.write(device)

    async def experiment(swarm):
        await workloads.prepare(swarm)
        before, settled = swarm.voters_bytes(), []
        swarm.voters[0].parts.ledger.listeners.append(settled.extend)
        async with trio.open_nursery() as nursery:
            for device in swarm.voters:
                nursery.start_soon(write_thrice, device)
        return settled, swarm.voters_bytes() - before

    settled, sent_bytes = run_swarm([Role.READER], 0, experiment)
    assert any(version.body.root.name != update.body.after.name for version, update in settled), "nothing was merged"
    assert sent_bytes["Pushed"] and not sent_bytes["Want"]
