"""The paper's two workloads, and a mass death, on a cluster."""

import math
import os
import random
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from oceanfs.commands.library.lookup import Lookup
from oceanfs.commands.library.transactions import publish_transaction
from oceanfs.device import Device
from oceanfs.dissemination.lease import PushBudget
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import UpdateState
from oceanfs.volume.extents import read_content
from oceanfs.volume.records import Records
from oceanfs.volume.transaction import Action, Branch, Edit, Transaction
from oceanfs.volume.where import Missing, Where
from testkit.simulation.cluster import Cluster, until
from testkit.simulation.tree_results import LONE_DEATHS, Arrival, Reattachment, Run

PATH, OBJECT_BYTES, WRITE_BYTES = b"object", 16 << 10, 1 << 10
THINK_S = STALENESS_S = 5
SETTLE_S = 10


async def prepare(cluster: Cluster) -> None:
    await write(cluster.voters[0], 0, OBJECT_BYTES)
    await trio.sleep(SETTLE_S)


async def write(device: Device, offset: int | None = None, size_bytes: int = WRITE_BYTES) -> None:
    """Returns once it has committed."""
    offset = random.randrange(0, OBJECT_BYTES, WRITE_BYTES) if offset is None else offset
    pieces = [b"", os.urandom(size_bytes)]

    async def source() -> bytes:
        return pieces.pop()

    transaction = Transaction((Branch((), (Edit(Action.WRITE_AT, PATH, b"", offset),)),), os.urandom(8))
    update, ledger = await publish_transaction(device, transaction, source), device.ledger
    await device.changed.until(lambda: ledger.status_of(update) is not UpdateState.TENTATIVE)
    assert ledger.status_of(update) is UpdateState.COMMITTED


async def read(device: Device, where: Where | None = None) -> int:
    """All of the object, as the library would. Returns the version's number."""

    def whole(records: Records) -> bool:
        content = records[records.find(PATH)].content
        return len(read_content(records.node_store, content, 0, OBJECT_BYTES)) == OBJECT_BYTES

    lookup = Lookup(device, Missing.WAIT, None)
    version = await lookup.version(where, whole)
    assert await lookup.get(whole, Records(lookup.tree(version)))
    return version.body.number


async def stream(cluster: Cluster, duration_s: float) -> Run:
    """One voter overwrites parts of the object with no pause."""
    async with _recording(cluster, duration_s) as (run, end_s):
        while trio.current_time() < end_s:
            await write(cluster.voters[0])
    return run


async def collaborate(cluster: Cluster, duration_s: float, write_share: float, *, pushes: bool) -> Run:
    """Each writer that does not vote reads or writes, and thinks. With no `pushes`, every parent is under load."""

    async def client(device: Device) -> None:
        await trio.sleep(random.uniform(0, THINK_S))
        while (begun_s := trio.current_time()) < end_s:
            if random.random() < write_share:
                await write(device)
            else:
                await read(device, Where(max_staleness_s=STALENESS_S))
                run.reads_s.append(trio.current_time() - begun_s)
            await trio.sleep_until(min(trio.current_time() + THINK_S, end_s))

    allowances = [device.tree.push_budget for device in cluster.devices]
    for device in () if pushes else cluster.devices:
        device.tree.push_budget = _NoAllowance(math.inf)
    async with _recording(cluster, duration_s) as (run, end_s), trio.open_nursery() as nursery:
        for device in cluster.others:
            if device.member.role.may_write:
                nursery.start_soon(client, device)
    for device, push_budget in zip(cluster.devices, allowances, strict=True):
        device.tree.push_budget = push_budget
    return run


async def kill(cluster: Cluster) -> Reattachment:
    """The busiest parents one at a time, and then a third at once, mid-stream. The rest must get the last version."""
    cluster.orphan_timer.take()
    for _ in range(LONE_DEATHS):
        cluster.kill(max(cluster.others, key=lambda device: len(device.tree.node.children)))
        await trio.sleep(SETTLE_S / 2)
    lone_s = cluster.orphan_timer.take()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_stream_for, cluster.voters[0], SETTLE_S / 2)
        await trio.sleep(1)
        for device in random.sample(cluster.others, len(cluster.others) // 3):
            cluster.kill(device)
    await cluster.until_attached()
    await until(lambda: all(each.replicator.held == cluster.voters[0].ledger.tip.number for each in cluster.others))
    return Reattachment(lone_s, cluster.orphan_timer.take(), list(map(cluster.position, cluster.others)))


class _NoAllowance(PushBudget):
    """An allowance that is always used up, so that children get invalidations and no blocks."""

    def allows(self, lease: object, now_s: float) -> bool:
        return False


async def _stream_for(writer: Device, duration_s: float) -> None:
    end_s = trio.current_time() + duration_s
    while trio.current_time() < end_s:
        await write(writer)


@asynccontextmanager
async def _recording(cluster: Cluster, duration_s: float) -> AsyncIterator[tuple[Run, float]]:
    """Meanwhile each reader rereads the object whenever it has a new version."""
    readers = [device for device in cluster.others if not device.member.role.may_write]
    first, before, begun_s = cluster.voters[0].ledger.tip.number, cluster.voters_bytes(), trio.current_time()
    run, committed_s, seen = Run(0, before, [], []), dict[int, float](), dict.fromkeys(readers, first)

    async def note_commits(voter: Device) -> None:
        while True:
            for number in range(first + len(committed_s) + 1, voter.ledger.tip.number + 1):
                committed_s[number] = trio.current_time()
            await voter.changed.wait()

    async def follow(device: Device) -> None:
        while True:
            await device.changed.until(lambda: device.ledger.tip.number > seen[device])
            newest, now_s = await read(device), trio.current_time()
            for number in range(seen[device] + 1, newest + 1):
                run.arrivals.append(Arrival(cluster.position(device), now_s - committed_s.setdefault(number, now_s)))
            seen[device] = newest

    def tap(receiver: DeviceId, frame: bytes) -> None:
        if receiver == witness.id:
            run.frames.append((trio.current_time() - begun_s, frame))

    witness = min(readers, key=lambda device: (len(device.tree.node.children) > 0, device.id))
    parent = cluster.machines[witness.tree.node.parent]
    async with trio.open_nursery() as nursery:
        for device in (*cluster.voters, *readers):
            nursery.start_soon(follow if device in seen else note_commits, device)
        parent.tap = tap
        yield run, begun_s + duration_s
        await trio.sleep(THINK_S)
        await until(lambda: min(seen.values()) == cluster.voters[0].ledger.tip.number)
        parent.tap = None
        nursery.cancel_scope.cancel()
    run.commits, run.voters_bytes = len(committed_s), cluster.voters_bytes() - before
    run.tree = list(map(cluster.position, cluster.others))
