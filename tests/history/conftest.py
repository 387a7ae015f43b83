import itertools

import pytest

from oceanfs.blocks.names import SealedRoot
from oceanfs.blocks.store import Store
from oceanfs.history.chain import Chain
from oceanfs.history.pending import PendingUpdates
from oceanfs.history.roster import Member, Role, Roster, aguid_for
from oceanfs.history.units import ALL_UNITS, WeightUnits
from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.history.version import AppliedUpdate, RosterChange, VersionRecord
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import sign

ROOT = SealedRoot(bytes(32), bytes(48))
ROLES = {"a": Role.ADMIN, "b": Role.WRITER, "c": Role.WRITER, "reader": Role.READER, "server": Role.STORAGE}


class Ledger:
    """One device's chain and pending updates, with the keys of every member."""

    def __init__(self, directory):
        self.devices = {name: Identity(name.encode().ljust(32)) for name in [*ROLES, "stranger"]}
        founder = self.devices["a"]
        self.volume = aguid_for("test", founder.id)
        self.roster = Roster(tuple(self._member(name, role) for name, role in ROLES.items()))
        self._times_ns = itertools.count()
        change = RosterChange(self.roster, None)
        genesis = VersionRecord(
            self.volume, 0, 0, None, founder.id, 100_000, ROOT, Vector(), (), self.roster.id, change
        )
        self._open(directory, sign(founder, genesis))

    def restart(self):
        self.store.close()
        self._open(self.store.directory)

    def update(self, writer, previous=None, **seen):
        device = self.devices[writer]
        vector = Vector({self.devices[name].id: counter for name, counter in seen.items()})
        body = Update(self.volume, device.id, previous and previous.id, vector, ROOT, ROOT, next(self._times_ns))
        return sign(device, body)

    def successor(self, tip, *updates, time_ns=100_000, change=None):
        founder = self.devices["a"]
        return sign(founder, tip.successor(founder.id, time_ns, ROOT, tuple(map(AppliedUpdate.of, updates)), change))

    def commit(self, *updates, time_ns=100_000, change=None):
        run = [self.successor(self.chain.tip, *updates, time_ns=time_ns, change=change)]
        self.chain.extend(run, self.pending.rows_settled_by(run))
        self.pending.settle(run)
        return run[0]

    def _member(self, name, role):
        device = self.devices[name]
        return Member(
            device.id, name, role, ALL_UNITS if name == "a" else WeightUnits(), device.exchange_key, b"", None
        )

    def _open(self, directory, genesis=None):
        self.store = Store(directory)
        self.chain = Chain(self.store, genesis)
        self.pending = PendingUpdates(self.store, self.chain)


@pytest.fixture
def ledger(tmp_path):
    ledger = Ledger(tmp_path / "store")
    yield ledger
    ledger.store.close()
