"""Keeps a device's work when its history is abandoned for a new generation.

Each version and pending update beyond the fork is published again, naming the update that it repeats. So however
many devices bring back the same work, it applies once. A device that may not write, or lacks blocks, leaves that to
a writer that adopts its orphans.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise

from blake3 import blake3

from oceanfs.blocks.names import MissingBlock, SealedRoot, name_in
from oceanfs.blocks.store import Store
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.history.orphan import OrphanedWork, Work
from oceanfs.history.update import Update
from oceanfs.history.version import Tip
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.keys.signed import Digest, Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.volume.changes import inode_changes


def republished(
    identity: Identity, ledger: Ledger, node_store: NodeStore, base: int, tip: Tip
) -> tuple[list[Signed[Update]], list[OrphanedWork]]:
    """Returns the work beyond `base` as updates or as orphans. The store's secret must already be that of `tip`."""
    store, secret = node_store.store, node_store.keyed_store.secret
    is_whole = all(map(store.is_whole, [ledger.tip.version.body.root.name, *ledger.pending.roots()]))
    if not (is_whole and tip.roster.may_write(identity.id)):
        orphans = orphans_beyond(ledger, base)
        return [], [
            each for each in orphans if each.work.author == identity.id or _holds_changes(node_store, each.work)
        ]
    works = *_committed_beyond(store, ledger, base), *(each.work for each in _tentative(ledger))
    return repeats_of(identity, secret, tip, works), []


def repeats_of(identity: Identity, secret: VolumeSecret, tip: Tip, works: Iterable[Work]) -> list[Signed[Update]]:
    updates: list[Signed[Update]] = []
    seen = tip.version.body.vector
    for work in works:
        before, after = (SealedRoot.of(root.open(secret), secret) for root in (work.before, work.after))
        previous = updates[-1].id if updates else None
        made = Update(tip.volume, identity.id, previous, seen, before, after, work.time_ns, repeats=work.id)
        updates.append(sign(identity, made))
        seen = seen.including(identity.id, made.counter)
    return updates


def orphans_beyond(ledger: Ledger, base: int) -> list[OrphanedWork]:
    roster = None if ledger.roster.key_epoch == ledger.chain.tip_at(base).roster.key_epoch else ledger.roster
    versions = map(ledger.chain.version, ledger.chain.numbers_from(max(base, ledger.tip.version.body.kept_from)))
    committed = [
        OrphanedWork(None, (before, after), roster)
        for before, after in pairwise(versions)
        if after.body.previous == before.id
        and before.body.root.name != after.body.root.name
        and len(after.body.applied) == 1
    ]
    return committed + [OrphanedWork(each.update, (), roster) for each in _tentative(ledger)]


def _tentative(ledger: Ledger) -> list[OrphanedWork]:
    return [OrphanedWork(update) for update in ledger.pending.ready if not update.body.guard]


def _committed_beyond(store: Store, ledger: Ledger, base: int) -> Iterator[Work]:
    """Yields each version's work. That of a version that was dropped, or never fetched, joins the next one's."""
    last = ledger.chain.version(base).body
    if not store.is_whole(last.root.name) and (earlier := ledger.retained.at_or_before(base)) is not None:
        last = ledger.chain.version(earlier).body  # the other side may have dropped the base too
    for number in list(ledger.chain.numbers_from(max(base + 1, ledger.tip.version.body.kept_from))):
        said = ledger.chain.version(number).body
        if store.is_whole(said.root.name):
            if said.root.name != last.root.name:
                is_single = len(said.applied) == 1 and number == last.number + 1
                id = said.applied[0].work if is_single else Digest(blake3(last.root.name + said.root.name).digest())
                yield Work(id, said.proposer, last.root, said.root, said.time_ns)
            last = said


def _holds_changes(node_store: NodeStore, work: Work) -> bool:
    before, after = (Tree.opened(node_store, root) for root in (work.before, work.after))
    try:
        refs = [each.new.content.ref for each in inode_changes(before, after) if each.new and each.content_changed]
    except MissingBlock:
        return False
    return all(node_store.store.is_whole(name_in(ref)) for ref in refs if ref)
