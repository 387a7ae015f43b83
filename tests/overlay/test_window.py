"""A device comes back with more tentative updates than a peer will queue.

The limits are scaled down. With OCEANFS_BACKLOG=101000 the tests use the real ones, and that many updates.
"""

import logging
import os
import stat
import time
from collections import Counter

import pytest
import trio

from oceanfs.consensus import offer_queue
from oceanfs.history.roster import Role
from oceanfs.overlay import offer_protocol
from oceanfs.peers.port import NetworkSettings
from oceanfs.volume.inode import MOUNTING_USER, ROOT, Inode, Link
from oceanfs.workspace import proposer
from oceanfs.workspace.applier import Applier
from testkit.simulation.cluster import run_cluster
from testkit.simulation.machines import CURRENT_MACHINE

BACKLOG = int(os.environ.get("OCEANFS_BACKLOG", "200"))


@pytest.fixture(autouse=True)
def _small_limits(monkeypatch, caplog):
    if "OCEANFS_BACKLOG" not in os.environ:
        monkeypatch.setattr(offer_queue, "MAX_QUEUED", 32)
        for module in (offer_queue, offer_protocol):
            monkeypatch.setattr(module, "UPDATE_WINDOW", 8)
    assert BACKLOG > offer_queue.MAX_QUEUED
    yield
    assert [each.getMessage() for each in caplog.get_records("call") if each.levelno >= logging.WARNING] == []


async def set_offline(cluster, device, offline):
    CURRENT_MACHINE.set(cluster.machines[device.id])
    await device.connections.configure(NetworkSettings(device.port.network.listen, offline))


async def write_backlog(cluster, device):
    """Returns the file, which holds the number of the last update."""
    await set_offline(cluster, device, True)
    working, now_ns = device.workspace.working, time.time_ns()
    empty = Inode(stat.S_IFREG | 0o644, MOUNTING_USER, MOUNTING_USER, now_ns, now_ns, now_ns)
    ino = working.names.create(Link(ROOT, b"log"), empty)
    for number in range(1, BACKLOG + 1):
        working.write(ino, 0, b"%d" % number, time.time_ns())
        device.workspace.publisher.publish()
    assert len(device.ledger.pending) == BACKLOG
    return ino


async def until(device, condition):
    with trio.fail_after(60 + BACKLOG):
        await device.changed.until(condition)


def test_the_whole_backlog_commits():
    async def experiment(cluster):
        (writer,), voter = cluster.others, cluster.voters[0]
        ino = await write_backlog(cluster, writer)
        await set_offline(cluster, writer, False)
        await until(voter, lambda: voter.ledger.tip.number == BACKLOG)
        await voter.workspace.view.catch_up()
        return await voter.fetcher.retrying(voter.workspace.working.files.read, ino, 0, 100)

    assert run_cluster([Role.WRITER], 0, experiment) == b"%d" % BACKLOG


def test_a_backlog_is_not_applied_again_after_each_run_that_commits(monkeypatch):
    monkeypatch.setattr(proposer, "_MAX_UPDATES", BACKLOG // 10)
    applications, known_outcome = Counter(), Applier.known_outcome

    def counted(applier, update, current):
        applications[applier, update.id] += 1
        return known_outcome(applier, update, current)

    async def experiment(cluster):
        (writer,) = cluster.others
        await write_backlog(cluster, writer)
        await writer.workspace.view.catch_up()
        monkeypatch.setattr(Applier, "known_outcome", counted)
        await set_offline(cluster, writer, False)
        await until(writer, lambda: writer.ledger.tip.number == BACKLOG)

    run_cluster([Role.WRITER], 0, experiment)
    assert 0 < max(applications.values()) <= 4


def test_with_no_quorum_the_whole_backlog_arrives_before_the_peer_confirms_it():
    async def experiment(cluster):
        writer, other = cluster.others
        await write_backlog(cluster, writer)
        for voter in cluster.voters:
            await set_offline(cluster, voter, True)
        await set_offline(cluster, writer, False)
        await until(writer, lambda: other.id in writer.peers.by_id)
        peer = writer.peers.by_id[other.id]
        asked = writer.peers.ask_to_confirm(peer)
        await until(writer, lambda: peer.confirmed >= asked)
        return len(other.ledger.pending), other.ledger.tip.number

    assert run_cluster([Role.WRITER, Role.WRITER], 0, experiment) == (BACKLOG, 0)
