"""Lets a device that cannot commit give up what only the newest version has: the files that it has since replaced.

The device is then like one that has not finished fetching that version, and has written on it all the same.
"""

from collections.abc import Iterable
from contextlib import suppress

from oceanfs.blocks.names import Bguid, MissingBlock, name_in
from oceanfs.blocks.reachability import MarkSet
from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.btree.tree import Tree
from oceanfs.history.spans import VersionSpan
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.peers.peers import Peers
from oceanfs.runtime.remaining_work import yield_at_times
from oceanfs.transfer.replicator import Replicator
from oceanfs.volume.changes import inode_changes
from oceanfs.workspace.workspace import Workspace


class NewestCopy:
    """This device's copy of the newest version."""

    def __init__(
        self,
        own_id: DeviceId,
        store: Store,
        ledger: Ledger,
        peers: Peers,
        replicator: Replicator,
        workspace: Workspace | None,
    ) -> None:
        self._own_id, self._store, self._ledger, self._peers = own_id, store, ledger, peers
        self._replicator, self._workspace = replicator, workspace
        self._tip = ledger.tip
        ledger.listeners.append(lambda _: self._follow())

    @property
    def root(self) -> Bguid:
        return self._ledger.tip.version.body.root.name

    @property
    def may_give_way(self) -> bool:
        """It may if a device that is away has it, and will commit this one's work without needing its vote."""
        ledger, workspace = self._ledger, self._workspace
        if workspace is None or self._replicator.is_lazy or self._peers.all() or self._peers.has_quorum():
            return False
        roster, guarded = ledger.holdings.roster, (each.number for each in ledger.retained.local.safeguards)
        holders = (each for each in ledger.commits.ratifiers() - {self._own_id} if each in roster)
        needed = *ledger.retained.roots_of(guarded), *map(name_in, workspace.refs_shown())
        return any(roster.is_quorum(roster[each].units) for each in holders) and self.root not in needed

    async def replaced_contents(self) -> list[Bguid]:
        """Returns the contents that the newest version has and the present has not, if those may give way."""
        found: list[Bguid] = []
        if self._workspace is not None and self.may_give_way:
            newest = Tree.opened(self._workspace.node_store, self._ledger.tip.version.body.root)
            with suppress(MissingBlock):
                for count, change in enumerate(inode_changes(newest, self._workspace.working.base)):
                    if change.old is not None and change.old.content.ref and change.content_changed:
                        found.append(name_in(change.old.content.ref))
                    await yield_at_times(count)
        return list(filter(self._store.has, found))

    def mark_without(self, marking: MarkSet, contents: Iterable[Bguid]) -> set[Bguid]:
        """Marks the version, less what only these contents lead to. Returns the blocks that may lose a child."""
        parents, spared = set(marking.parents), set(contents) - marking.marked
        marking.marked |= spared
        marking.add_at_once([self.root])
        marking.marked -= spared
        return marking.parents - parents

    def give_up(self, incomplete: set[Bguid]) -> None:
        """Call this in the step in which a sweep hides the children of these blocks."""
        ledger = self._ledger
        for name in incomplete:
            self._store.catalog.note_incomplete(name)
        self._replicator.fetch_all_again()
        ledger.retain(ledger.retained.without([VersionSpan(ledger.tip.number, ledger.tip.number + 1)]))
        ledger.changed.fire()

    def _follow(self) -> None:
        """Gives up with a version those after it that have its root, as a takeover's has."""
        ledger, earlier, self._tip = self._ledger, self._tip, self._ledger.tip
        if earlier.number in ledger.retained.local.forgone and earlier.version.body.root.name == self.root:
            with suppress(DiskFull):
                ledger.retain(ledger.retained.without([VersionSpan(earlier.number, ledger.tip.number + 1)]))
