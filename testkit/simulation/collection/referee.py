"""Knows what was written, and judges what the devices keep. It takes no list of roots from the collector."""

from collections import Counter
from itertools import count

from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.blocks.sealing import children_of
from oceanfs.volume.extents import read_content
from oceanfs.volume.records import Records


class DataLost(AssertionError):
    """Something that was needed has gone."""


class GarbageKept(AssertionError):
    """Garbage has stayed."""


class Stalled(AssertionError):
    """The devices did not come to rest in the time allowed."""


def below(store, roots):
    """The blocks that are here, and the names of those that are not."""
    here, absent, stack = set(), set(), list(roots)
    while stack:
        if (name := stack.pop()) not in here:
            place = store.catalog.place(name)
            (absent if place is None else here).add(name)
            stack += children_of(store.read_block(name)) if place is not None and place.has_children else ()
    return here, absent


def _roots_of(chain, numbers):
    """Of those versions whose records have not been pruned."""
    return [each.body.root.name for each in map(chain.find, numbers) if each is not None]


def kept_versions(device):
    ledger = device.ledger
    return [ledger.chain.version(n).body for n in range(ledger.tip.number + 1) if ledger.retained.is_kept(n)]


class Referee:
    """Checks what the devices keep against what was written.

    Each state of a file has an mtime of its own, its *stamp*, which says what the file must hold.
    """

    def __init__(self, *, is_patient):
        self.is_patient, self.counts = is_patient, Counter()
        """If patient, nobody gives up on a writer, and so no file may be incomplete."""
        self.data, self._stamps = {}, count(10**15)
        self.owed = {}
        """The states that nobody has replaced or deleted, and the name that each was written under."""
        self.deleted = {}
        """By the name of its top block, what each deleted file held."""
        self.restored = set()
        """Names under which a restore may have replaced anything."""

    def stamp(self, data):
        self.data[stamp := next(self._stamps)] = data
        return stamp

    def check_file(self, what, stamp, found, *, may_have_gaps):
        written = self.data[stamp]
        has_only_gaps = len(found) == len(written) and not int.from_bytes(found) & ~int.from_bytes(written)
        if found != written and (self.is_patient or not may_have_gaps or not has_only_gaps):
            raise DataLost(f"{what} does not hold what was written")

    def check_tree(self, what, tree):
        records = Records(tree)
        tree.node_store.keyed_store.forget()
        try:
            for name, ino in records.entries(1):
                found = read_content(tree.node_store, records[ino].content, 0, 1 << 30)
                self.check_file(
                    f"{what}/{name.decode()}", records[ino].mtime_ns, found, may_have_gaps=b".incomplete-" in name
                )
        except MissingBlock:
            raise DataLost(f"{what} cannot be read") from None

    def check_sweep(self, host, marked, others):
        """At the moment when all that is not marked becomes invisible."""
        device = host.device
        needs = {
            "a pending update": [
                root.name for each in device.ledger.pending for root in (each.body.before, each.body.after)
            ],
            "a candidate": [
                each.body.root.name for run in device.elections.candidates.values() for each in run.versions
            ],
        }
        if device.evictor is None:
            needs["a fetch under way"] = [root for roots in host.fetching for root in roots]
            needs["an absent writer"] = self._bases_of(others, device.ledger.chain) if self.is_patient else []
            needs["a kept version"] = [each.root.name for each in kept_versions(device)]
        if host.disk is not None:
            inodes = [host.disk.layers.inode(handle.ino) for handle in host.disk.handles]
            needs["an open file"] = [name_in(each.content.ref) for each in inodes if each.content.ref]
            inodes = (
                map(host.disk.stat, host.disk.paths()) if device.evictor is None and not device.store.has_gaps else ()
            )
            needs["a named file"] = [name_in(each.content.ref) for each in inodes if each.content.ref]
        spared = range(device.peers.passed, device.ledger.tip.number + 1) if device.evictor else ()
        elsewhere = below(device.store, _roots_of(device.ledger.chain, spared))[0]
        for what, roots in needs.items():
            if below(device.store, roots)[0] - marked - elsewhere:
                raise DataLost(f"{host.name} collects what {what} needs")
            self.counts[f"sweeps beside {what}"] += bool(roots)
        self.check_wholeness(host, marked)

    def _bases_of(self, others, chain):
        """The versions that they have written on, and do not hold."""
        lacked = {
            update.body.before.name
            for other in others
            for update in other.device.ledger.pending
            if update.body.writer == other.device.id and not other.device.store.is_whole(update.body.before.name)
        }
        return list(lacked & set(_roots_of(chain, range(chain.tip.number + 1))))

    def check_wholeness(self, host, names=None):
        """A block that counts as whole must be, or nobody would ever fetch the rest."""
        store = host.device.store
        names = store.catalog.names() if names is None else names
        if below(store, [name for name in names if store.is_whole(name)])[1]:
            raise DataLost(f"{host.name} has a block whose children have gone")
        if store.catalog.damaged:
            raise DataLost(f"{host.name} has written blocks off as damaged")

    def garbage_on(self, host, full):
        """A cache may keep a block and evict its parent, so only a `full` host shows all that a version reaches."""
        store, roots = host.device.store, [each.root.name for each in kept_versions(host.device)]
        roots += [] if host.disk is None else map(name_in, host.disk.layers.refs())
        cacheable = set() if host.device.evictor is None else below(full.device.store, roots)[0]
        return set(store.catalog.names()) - below(store, roots)[0] - cacheable
