"""Keeps a device's work when its history is abandoned for a new generation.

Each version and pending update beyond the fork is published again, naming the update that it repeats. So however
many devices bring back the same work, it applies once. A device that may not write, or lacks blocks, leaves that to
a writer that adopts its orphans.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from oceanfs.blocks.names import Bguid, MissingBlock, SealedRoot, name_in
from oceanfs.blocks.store import Store
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.history.orphan import OrphanedWork, Work
from oceanfs.history.update import Update
from oceanfs.history.version import Tip, VersionRecord
from oceanfs.keys.identity import Identity
from oceanfs.keys.secret import VolumeSecret
from oceanfs.keys.signed import Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.volume.changes import inode_changes


def republished(
    identity: Identity, ledger: Ledger, node_store: NodeStore, base: int, tip: Tip
) -> tuple[list[Signed[Update]], list[OrphanedWork]]:
    """Returns the work beyond `base` as updates or as orphans. The store's secret must already be that of `tip`."""
    store, secret = node_store.store, node_store.keyed_store.secret
    is_whole = all(map(store.is_whole, [ledger.tip.version.body.root.name, *ledger.pending.roots()]))
    if not (is_whole and tip.roster.may_write(identity.id)):
        orphans = orphans_beyond(store, ledger, base)
        return [], [
            each for each in orphans if each.work.author == identity.id or _holds_changes(node_store, each.work)
        ]
    committed = (
        Work.between(before.body, after.body) for before, after in _changes_beyond(ledger, base, store.is_whole)
    )
    works = *committed, *(each.work for each in _tentative(ledger))
    return repeats_of(identity, secret, tip, works), []


def repeats_of(identity: Identity, secret: VolumeSecret, tip: Tip, works: Iterable[Work]) -> list[Signed[Update]]:
    updates: list[Signed[Update]] = []
    seen = tip.version.body.vector
    for work in works:
        before, after = (SealedRoot.of(root.open(secret), secret) for root in (work.before, work.after))
        previous = updates[-1].id if updates else None
        made = Update(tip.volume, identity.id, previous, seen, before, after, work.time_ns, repeats=work.id)
        updates.append(sign(identity, replace(made, redoes=work.ranges)))
        seen = seen.including(identity.id, made.counter)
    return updates


def orphans_beyond(store: Store, ledger: Ledger, base: int) -> list[OrphanedWork]:
    roster = None if ledger.roster.key_epoch == ledger.chain.tip_at(base).roster.key_epoch else ledger.roster
    committed = [OrphanedWork(None, pair, roster) for pair in _changes_beyond(ledger, base, store.has)]
    return committed + [OrphanedWork(each.update, (), roster) for each in _tentative(ledger)]


def _tentative(ledger: Ledger) -> list[OrphanedWork]:
    return [OrphanedWork(update) for update in ledger.pending.ready if not update.body.guard]


def _changes_beyond(
    ledger: Ledger, base: int, is_here: Callable[[Bguid], bool]
) -> Iterator[tuple[Signed[VersionRecord], Signed[VersionRecord]]]:
    """Yields the versions before and after each change. That of a version which is not here joins the next one's."""
    last = ledger.chain.version(base)
    if not is_here(last.body.root.name) and (earlier := ledger.retained.at_or_before(base)) is not None:
        last = ledger.chain.find(earlier) or last  # the other side may have dropped the base too
    for number in list(ledger.chain.numbers_from(max(base + 1, ledger.tip.version.body.kept_from))):
        if is_here((version := ledger.chain.version(number)).body.root.name):
            if version.body.root.name != last.body.root.name:
                yield last, version
            last = version


def _holds_changes(node_store: NodeStore, work: Work) -> bool:
    before, after = (Tree.opened(node_store, root) for root in (work.before, work.after))
    try:
        refs = [each.new.content.ref for each in inode_changes(before, after) if each.new and each.content_changed]
    except MissingBlock:
        return False
    return all(node_store.store.is_whole(name_in(ref)) for ref in refs if ref)
