"""Whole devices on a virtual clock."""

import pytest
import trio

from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.blocks.sealing import seal
from oceanfs.blocks.store import Store
from oceanfs.history.roster import Role
from oceanfs.overlay.tree_driver import FAR_S
from oceanfs.peers.port import NetworkSettings
from testkit.simulation.cluster import run_cluster, until
from testkit.simulation.machines import CURRENT_MACHINE


def dht_bytes(cluster):
    return sum(machine.sent_bytes["RoutedEnvelope"] for machine in cluster.machines.values())


def has_someone_near_beyond_its_neighbours(device):
    peers = device.peers
    return min(map(device.tree.guess_s, peers.routes.keys() - peers.by_id.keys())) < FAR_S


async def fetch(reader, holders, content):
    block = seal(bytes(32), content, ())
    for device in holders:
        device.store.add_block(name_in(block.ref), block.stored)
    await reader.fetcher.fetch_missing(MissingBlock(name_in(block.ref)))
    assert reader.store.read_block(name_in(block.ref)) == block.stored


def test_a_block_that_the_parent_lacks_comes_from_the_nearest_holder_and_only_at_last_from_anyone():
    async def experiment(cluster):
        await trio.sleep(10)
        reader = next(filter(has_someone_near_beyond_its_neighbours, cluster.others))
        peers, guess_s = reader.peers, reader.tree.guess_s
        near = {device.id for device in cluster.devices if guess_s(device.id) < FAR_S}
        for _ in range(100):  # rivals for one list write again, after random pauses
            if near <= set(await reader.finder._listed(reader.finder.groups[0])):
                break
        before = set(peers.by_id)
        beyond = [device for device in cluster.devices if device is not reader and device.id not in before]
        await fetch(reader, beyond, b"common")
        (called,) = set(peers.by_id) - before
        assert guess_s(called) == min(guess_s(device.id) for device in beyond)
        assert peers.calls_all_until_s == 0
        await fetch(reader, [max(beyond, key=lambda device: (guess_s(device.id), device in cluster.voters))], b"rare")
        assert peers.calls_all_until_s > 0

    run_cluster([Role.READER] * 17, 1, experiment)


def test_idling_and_reconnecting_cost_the_dht_no_byte_and_no_write(monkeypatch: pytest.MonkeyPatch):
    async def experiment(cluster):
        await trio.sleep(70)  # If two first calls crossed, what the member holds is saved a minute later.
        sent, device, writes, write = dht_bytes(cluster), cluster.voters[0], [], Store.write
        assert sent > 0
        monkeypatch.setattr(Store, "write", lambda store, changes: write(store, noted(changes, writes)))
        await trio.sleep(130)
        assert (dht_bytes(cluster), writes) == (sent, [])
        CURRENT_MACHINE.set(cluster.machines[device.id])
        for offline in (True, False):
            await device.connections.configure(NetworkSettings(CURRENT_MACHINE.get().address, offline))
        await until(lambda: len(device.peers.by_id) == 2)
        await trio.sleep(5)
        assert not [each for each in writes if each.key.startswith((b"location/", b"address/"))]
        assert dht_bytes(cluster) == sent

    def noted(changes, writes):
        writes += (changes := list(changes))
        return changes

    run_cluster([], 1, experiment)
