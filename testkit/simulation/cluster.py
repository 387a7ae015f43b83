"""A volume of whole devices in one process, on trio's virtual clock."""

import logging
import random
import tempfile
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Container
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import trio
import trio.testing

from oceanfs.blocks.store import Store
from oceanfs.device import Device
from oceanfs.history.chain import Chain
from oceanfs.history.roster import Member, Role
from oceanfs.history.units import ALL_UNITS, NO_UNITS
from oceanfs.history.version import RosterChange
from oceanfs.keys.identity import Identity, Seed
from oceanfs.keys.secret import VolumeSecret
from oceanfs.keys.signed import sign
from oceanfs.ledger.founding import found_volume
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.port import NetworkSettings
from oceanfs.voting.currency import share_with_newcomer
from testkit.simulation.geography import ARRIVAL_S, VOTERS, scatter
from testkit.simulation.machines import CURRENT_MACHINE, Machine, simulated
from testkit.simulation.tree_results import OrphanTimer, TreePosition

T = TypeVar("T")

PATIENCE_S = 120
MEMORY = "/dev/shm"


class Cluster:
    """The running devices of one simulated volume. The first three vote."""

    def __init__(self, machines: list[Machine], devices: list[Device], nursery: trio.Nursery) -> None:
        self.devices, self.voters, self.others = devices, devices[:VOTERS], devices[VOTERS:]
        self.machines, self.orphan_timer = {each.id: each for each in machines}, OrphanTimer()
        self._nursery, self._scopes = nursery, {device.id: trio.CancelScope() for device in devices}

    async def start(self) -> None:
        for device in self.devices:
            self._nursery.start_soon(self._run, device)
            await trio.sleep(ARRIVAL_S)
        await self.until_attached()

    async def until_attached(self) -> None:
        await until(lambda: all(device.tree.node.is_rooted for device in self.others))

    def kill(self, device: Device) -> None:
        """As when its process dies: its connections are closed, and calls to it are refused."""
        self.others.remove(device)
        self._scopes[device.id].cancel()

    def position(self, device: Device) -> TreePosition:
        return TreePosition.of([self.machines[each].place for each in (*device.tree.node.path, device.id)])

    def voters_bytes(self) -> Counter[str]:
        return sum((self.machines[voter.id].sent_bytes for voter in self.voters), Counter())

    async def _run(self, device: Device) -> None:
        CURRENT_MACHINE.set(self.machines[device.id])
        with self._scopes[device.id]:
            await device.connections.configure(NetworkSettings(CURRENT_MACHINE.get().address))
            async with trio.open_nursery() as nursery:
                nursery.start_soon(device.run)
                while True:
                    self.orphan_timer.note(device.id, device.tree.node, trio.current_time())
                    await device.changed.wait()


async def until(condition: Callable[[], object]) -> None:
    with trio.fail_after(PATIENCE_S):
        while not condition():  # noqa: ASYNC110 - it spans devices, which share no signal
            await trio.sleep(0.1)


def run_cluster(roles: list[Role], seed: int, experiment: Callable[[Cluster], Awaitable[T]]) -> T:
    """`roles` are of those who do not vote. An error that a device logs ends the run."""
    random.seed(seed)
    places = scatter(VOTERS + len(roles), random.Random(seed))
    identities = [Identity(Seed(random.randbytes(32))) for _ in places]
    machines = [Machine(identity.id, place) for identity, place in zip(identities, places, strict=True)]

    async def main() -> T:
        with simulated(machines), tempfile.TemporaryDirectory(dir=MEMORY) as directory, ExitStack() as stack:
            stores = [stack.enter_context(closing(Store(Path(directory, str(n))))) for n in range(len(places) + 1)]
            found_together(stores.pop(), stores, identities, [Role.ADMIN, *[Role.WRITER] * (VOTERS - 1), *roles])
            for store in stores:
                book = AddressBook(store)
                for machine in machines:
                    book.note_found(machine.id, machine.address)
            logging.getLogger("oceanfs").addHandler(handler := FailOnError(logging.ERROR))
            stack.callback(logging.getLogger("oceanfs").removeHandler, handler)
            async with trio.open_nursery() as nursery:
                cluster = Cluster(machines, list(map(Device, identities, stores)), nursery)
                await cluster.start()
                result = await experiment(cluster)
                nursery.cancel_scope.cancel()
            return result

    return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


class FailOnError(logging.Handler):
    """Ends the run when a device logs an error."""

    def emit(self, record: logging.LogRecord) -> None:
        raise SystemExit(f"A simulated device failed: {self.format(record)}")


def found_together(
    scratch: Store, stores: list[Store], identities: list[Identity], roles: list[Role], lazy: Container[int] = ()
) -> None:
    """Gives each store a version 0 that lists them all, in place of a join for each."""
    founder, shares = identities[0], [ALL_UNITS]
    found_volume(scratch, founder, "founder", time.time_ns())
    tip = Chain(scratch).tip
    secret = VolumeSecret.unwrapped(tip.roster[founder.id].wrapped_secret, founder, tip.volume, b"")
    while len(shares) < VOTERS:
        shares = share_with_newcomer(shares)
    members = []
    for number, (each, role) in enumerate(zip(identities, roles, strict=True)):
        units, wrapped = (shares[number:] or [NO_UNITS])[0], secret.wrapped_for(each.exchange_key, tip.volume)
        members.append(
            Member(each.id, f"device{number}", role, units, each.exchange_key, wrapped, None, number in lazy)
        )
    roster, root = replace(tip.roster, members=tuple(members)), tip.version.body.root.name
    genesis = sign(founder, replace(tip.version.body, roster_id=roster.id, change=RosterChange(roster, None)))
    for store in stores:
        store.add_block(root, scratch.read_block(root))
        Chain(store, genesis)
