"""A device that is its volume's only voter, run in this process and driven by path."""

from contextlib import asynccontextmanager, closing
from itertools import count

import trio

from oceanfs.blocks.store import Store
from oceanfs.commands.handlers import Context
from oceanfs.device import Device
from oceanfs.keys.identity import Identity, Seed
from oceanfs.ledger.founding import found_volume
from oceanfs.volume.ignore import Ignores
from testkit.working_copy import WorkingCopyDriver

IDENTITY = Identity(Seed(b"i" * 32))
PATIENCE_S = 30
"""On the virtual clock."""


class LoneVoter(WorkingCopyDriver):
    """A whole device whose working copy is driven by path, and which commits by its own vote."""

    def __init__(self, store, identity=IDENTITY, index_file=None):
        self.store, self.device = store, Device(identity, store, index_file=index_file)
        self.workspace, self.ledger = self.device.workspace, self.device.ledger
        self.node_store, self.working = self.workspace.node_store, self.workspace.working
        self.layers, self.names, self.files = self.working.layers, self.working.names, self.working.files
        self.files.inode_cache, self.names.ignores = self, Ignores(["*.tmp"])
        self.handles = []
        self.now_ns = count(1).__next__

    async def commit(self):
        self.workspace.publisher.publish()
        with trio.fail_after(PATIENCE_S):
            await self.device.changed.until(lambda: not self.ledger.pending)

    async def drop_history(self):
        present = self.workspace.present().tree
        self.workspace.publisher.submit(present, present, drops_history=True)
        await self.commit()

    def start(self, nursery):
        """Without the supervisor, which would hide a failure, and the timers, whose work a test asks for itself."""
        device = self.device
        for task in (
            device.elections.run,
            device.replicator.keep_newest,
            device.replicator.keep_history,
            device.proposer.run,
            device.name_index.run,
            *self.workspace.tasks(),
        ):
            nursery.start_soon(task)


def found(directory, now_ns=1):
    with closing(Store(directory)) as store:
        found_volume(store, IDENTITY, "solo", now_ns)


@asynccontextmanager
async def running(directory, index_file=None, **options):
    with closing(Store(directory, **options)) as store:
        solo = LoneVoter(store, index_file=index_file)
        async with trio.open_nursery() as nursery:
            solo.start(nursery)
            yield solo
            nursery.cancel_scope.cancel()
        solo.device.save()


def context_of(device):
    """Makes a context with no daemon around it, which is enough for the handlers that use only the device."""
    return Context(device, state=None, mount=None, metrics=None, nursery=None)
