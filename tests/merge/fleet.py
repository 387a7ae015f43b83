"""Devices with the production ledger, stack and working copy. They share blocks, and learn all else by meeting."""

import re

from oceanfs.blocks.names import SealedRoot
from oceanfs.history.roster import Member, Role, Roster, aguid_for
from oceanfs.history.units import ALL_UNITS, WeightUnits
from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.history.version import AppliedUpdate, RosterChange, VersionRecord
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.merge.conflicts import open_conflicts
from oceanfs.workspace.applier import Applier, ApplyEffect
from oceanfs.workspace.tentative_stack import TentativeStack
from testkit.memory_store import SECRET, MemoryStore, node_store_on
from testkit.working_copy import WorkingCopyDriver, empty_tree, structural_faults

IDENTITIES = {name: Identity(name.encode().ljust(32)) for name in "abcde"}


def sealed(tree):
    return SealedRoot.of(tree.root, SECRET)


def without_tag(path):
    return path and re.sub(r"(\.conflict-\w+)-[0-9a-f]{8}", r"\1", path)


class Device(WorkingCopyDriver):
    def __init__(self, fleet, name, genesis):
        super().__init__(MemoryStore(fleet.blocks), name, ord(name) << 40)
        self.fleet, self.identity = fleet, IDENTITIES[name]
        self.ledger = Ledger(self.store, genesis)
        self.stack = TentativeStack(self.ledger, Applier(self.ledger, self.node_store, ()))
        self._seen, self._previous = Vector(), None
        self.last_read = {}

    def publish(self):
        before, after = self.working.base, self.write_out()
        if after.root != before.root:
            volume, own_id = self.ledger.tip.volume, self.identity.id
            update = sign(
                self.identity, Update(volume, own_id, self._previous, self._seen, sealed(before), sealed(after), 0)
            )
            self.ledger.pending.add([update])
            self._seen, self._previous = self._seen.including(own_id, update.body.counter), update.id

    def refresh(self):
        self.publish()
        self.working.rebase(self._checked_top(), self.store.write)
        self._seen = self.stack.vector

    def hear(self, other):
        self.learn(other)
        self.refresh()

    def learn(self, other):
        """The other's versions and tentative updates."""
        self._install(self.fleet.versions[self.ledger.tip.number : other.ledger.tip.number])
        pending = self.ledger.pending
        pending.add([update for update in other.ledger.pending if not pending.is_known(update.id)])

    def commit(self):
        """Wins an election with all the updates that it holds. It need not have shown their result."""
        self.publish()
        self._install(self.fleet.versions[self.ledger.tip.number :])
        self._checked_top()
        tip, run = self.ledger.tip, []
        for update, outcome in self.stack.applied():
            run.append(
                sign(
                    self.identity,
                    tip.successor(self.identity.id, 0, sealed(outcome.tree), (AppliedUpdate.of(update),), None),
                )
            )
            tip = tip.after(run[-1])
        self.fleet.versions += run
        self._install(run)

    def shown(self):
        """`contents`, with the tags left out of the names of conflict copies."""
        contents = self.contents()
        shown = {without_tag(path): data for path, data in contents.items()}
        assert len(shown) == len(contents), f"one device has two copies of a file: {contents}"
        return shown

    def read_files(self, *, once_each=False):
        """The bytes of all but directories. With `once_each`, a file that has several names is under only one."""
        paths = self.paths()
        if once_each:
            paths = {path: ino for ino, path in {ino: path for path, ino in paths.items()}.items()}
        files = {path: ino for path, ino in paths.items() if not self.layers.inode(ino).is_directory}
        self.last_read = {path: self.files.read(ino, 0, 1 << 30) for path, ino in files.items()}
        return self.last_read

    def conflicts(self):
        found = open_conflicts(self.layers.shared)
        return [(each.path.decode(), without_tag(each.copy_path and each.copy_path.decode())) for each in found]

    def _install(self, run):
        if run:
            self.ledger.chain.extend(run, self.ledger.pending.rows_settled_by(run))
            self.ledger.pending.settle(run)

    def _checked_top(self):
        top = self.stack.top()
        assert self.fleet.may_fail or all(outcome.effect is ApplyEffect.APPLIED for _, outcome in self.stack.applied())
        for tree in self.stack.trees():
            if tree.root not in self.fleet.checked:
                assert list(structural_faults(tree)) == []
                self.fleet.checked.add(tree.root)
        return top


class Fleet:
    def __init__(self, size):
        self.blocks, self.versions, self.checked = {}, [], set()
        self.may_fail = False
        """Whether a merge may raise, which sets its update aside."""
        identities = dict(list(IDENTITIES.items())[:size])
        roster = Roster(tuple(_member(name, identity) for name, identity in identities.items()))
        founder, root = identities["a"], sealed(empty_tree(node_store_on(MemoryStore(self.blocks))))
        volume, change = aguid_for("test", founder.id), RosterChange(roster, None)
        genesis = sign(founder, VersionRecord(volume, 0, 0, None, founder.id, 0, root, Vector(), (), roster.id, change))
        self.devices = [Device(self, name, genesis) for name in identities]

    def settle(self, *order):
        """Commits each device's work in turn, and shows the result everywhere."""
        order = [*order, *(device for device in self.devices if device not in order)]
        for device in order:
            device.commit()
        for device in order:
            device.hear(order[-1])

    def contest(self, path):
        """Has b and c write their names into one file, and a hear both. Returns a, and its winner and loser."""
        a, b, c = self.devices
        a.put(path, b"old")
        self.settle()
        for device in (b, c):
            device.put(path, device.name.encode())
            device.publish()
            a.hear(device)
        return (a, b, c) if a.contents()[path] == b"b" else (a, c, b)


def _member(name, identity):
    units = ALL_UNITS if name == "a" else WeightUnits()
    return Member(identity.id, name, Role.ADMIN, units, identity.exchange_key, b"", None)
