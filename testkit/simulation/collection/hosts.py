"""Whole devices on simulated machines, which can be killed and started again."""

import logging
import random
import tempfile
from contextlib import ExitStack, asynccontextmanager, closing
from functools import partial
from pathlib import Path

import lmdb
import trio
from pytest import MonkeyPatch

from oceanfs.blocks import packs
from oceanfs.blocks.reachability import MarkSet
from oceanfs.blocks.store import Store
from oceanfs.device import Device
from oceanfs.history.roster import Role
from oceanfs.keys.identity import Identity
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.port import NetworkSettings
from testkit.lone_voter import LoneVoter
from testkit.simulation import cluster
from testkit.simulation.geography import scatter
from testkit.simulation.machines import CURRENT_MACHINE, Machine, simulated
from testkit.simulation.repeatable import seed_devices

ROLES = Role.ADMIN, Role.WRITER, Role.STORAGE, Role.WRITER, Role.WRITER
"""The first three vote, and the last is lazy."""
CACHE_BYTES, PACK_BYTES = 150_000, 200_000
MAX_DISK_S, MAX_MARKING_S = 0.01, 0.3


class Host:
    """One simulated machine, which runs a whole device and starts it again after each kill."""

    def __init__(self, identity, machine, directory):
        self.identity, self.machine, self.directory = identity, machine, directory
        self.name, self.is_offline = f"device{directory.name}", False
        self.device = self.disk = self.nursery = None
        self.fetching = []

    async def run(self, *, task_status):
        """Each life ends as with `kill -9` just after an `fsync`: the store is never closed."""
        CURRENT_MACHINE.set(self.machine)
        while True:
            store = Store(self.directory)
            try:
                self.disk = (
                    None if self.name == f"device{ROLES.index(Role.STORAGE)}" else LoneVoter(store, self.identity)
                )
                self.device = Device(self.identity, store) if self.disk is None else self.disk.device
                if self.device.evictor is not None:
                    self.device.cache.limit_bytes = CACHE_BYTES
                await self.connect(offline=self.is_offline)
                async with trio.open_nursery() as self.nursery:
                    self.nursery.start_soon(self.device.run)
                    task_status.started()
                    task_status = trio.TASK_STATUS_IGNORED
                self.device.save()
            finally:
                store._release()

    async def connect(self, *, offline):
        self.is_offline = offline
        await self.device.connections.configure(NetworkSettings(self.machine.address, offline))

    def kill(self):
        self.nursery.cancel_scope.cancel()


@asynccontextmanager
async def running_hosts():
    """An error that a device logs ends the run."""
    places = scatter(len(ROLES), random)
    with ExitStack() as stack:
        patch = stack.enter_context(MonkeyPatch.context())
        seed_devices(patch, random.random())
        identities = [Identity.generate() for _ in ROLES]
        machines = [Machine(identity.id, place) for identity, place in zip(identities, places, strict=True)]
        stack.enter_context(simulated(machines))
        _slow_down(stack.enter_context(MonkeyPatch.context()))
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=cluster.MEMORY)))
        hosts = [Host(*each, directory / str(n)) for n, each in enumerate(zip(identities, machines, strict=True))]
        _found(directory, hosts)
        logging.getLogger("oceanfs").addHandler(handler := cluster.FailOnError(logging.ERROR))
        stack.callback(logging.getLogger("oceanfs").removeHandler, handler)
        async with trio.open_nursery() as nursery:
            for host in hosts:
                await nursery.start(host.run)
            yield hosts
            nursery.cancel_scope.cancel()


def _found(directory, hosts):
    with ExitStack() as stack:
        paths = directory / "scratch", *(host.directory for host in hosts)
        scratch, *stores = (stack.enter_context(closing(Store(path))) for path in paths)
        cluster.found_together(scratch, stores, [host.identity for host in hosts], list(ROLES), lazy=[len(ROLES) - 1])
        for book in map(AddressBook, stores):
            for host in hosts:
                book.note_found(host.identity.id, host.machine.address)


def _slow_down(patch):
    """The disk and marking take time, or nothing could happen in the middle of a collection."""
    add = MarkSet.add

    async def on_disk(function, *arguments):
        await trio.sleep(random.uniform(0, MAX_DISK_S))
        return function(*arguments)

    async def add_slowly(marking, roots):
        await add(marking, roots)
        await trio.sleep(random.uniform(0, MAX_MARKING_S))

    patch.setattr(trio.to_thread, "run_sync", on_disk)
    patch.setattr(MarkSet, "add", add_slowly)
    patch.setattr(packs, "PACK_BYTES", PACK_BYTES)
    patch.setattr(lmdb, "open", partial(lmdb.open, sync=False))
