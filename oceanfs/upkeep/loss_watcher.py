"""Looks at each new version for a loss that calls for a safeguard: a mass change, or a snapshot that was deleted."""

from contextlib import suppress
from itertools import islice

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.diff import diff
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.chain import PrunedVersion
from oceanfs.history.safeguard import Loss
from oceanfs.history.version import VersionRecord
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.past_keeper import PastKeeper
from oceanfs.runtime.foreground import Foreground
from oceanfs.transfer.replicator import Replicator
from oceanfs.volume.changes import snapshot_changes
from oceanfs.volume.keys import KeyKind, key_for
from oceanfs.volume.mass_change import MIN_FILES, FileCount, Wave
from oceanfs.volume.nesting_marks import has_emptying

REST_S, BUSY_REST_S = 0.5, 5
STEP_DIFFERENCES = 512
JUDGED_GROWTH = 1.05
"""In a backlog, a wave is judged again when it has grown by this factor."""


class LossWatcher:
    """Compares each version with the one before. It fetches nothing, and passes over a version that is not here."""

    def __init__(
        self, node_store: NodeStore, ledger: Ledger, replicator: Replicator, keeper: PastKeeper, foreground: Foreground
    ) -> None:
        self._node_store, self._ledger, self._replicator, self._keeper = node_store, ledger, replicator, keeper
        self._foreground, self._lock = foreground, trio.Lock()
        self._begin()
        ledger.rewind_listeners.append(self._begin)

    def _begin(self) -> None:
        self._last = self._ledger.tip.version.body
        """The newest version that has been compared."""
        self._next = self._last.number + 1
        self._begin_wave()

    def _begin_wave(self) -> None:
        self._wave, self._judged_files = Wave(), 0
        self._counted: FileCount | None = None
        self._culprit: DeviceId | None = None
        self.suspected: int | None = None
        """The version before a wave that may yet turn out to be a mass change."""

    async def run(self) -> None:
        while True:
            await self._replicator.changed.until(lambda: self._next < self._replicator.whole_versions)
            await trio.sleep(BUSY_REST_S if self._foreground.is_busy() else REST_S)
            await self.catch_up()

    async def catch_up(self) -> None:
        """Looks at all the versions that have been fetched."""
        async with self._lock:
            ledger, rewinds, stop = self._ledger, self._ledger.rewinds, self._replicator.whole_versions
            for number in ledger.retained.numbers(self._next, stop):
                if (version := ledger.chain.find(number)) is not None and number >= ledger.retained.purges.below:
                    with suppress(MissingBlock, Malformed):
                        await self._compare(self._last, version.body)
                    if rewinds != ledger.rewinds:
                        return
                    if self._node_store.store.has(version.body.root.name):
                        self._last = version.body
                self._next = number + 1
                await trio.lowlevel.checkpoint()
            self._next = max(self._next, stop)
            await self._judge()

    async def _compare(self, before: VersionRecord, after: VersionRecord) -> None:
        old, new = (Tree.opened(self._node_store, each.root) for each in (before, after))
        writers = after.writers_since(before)
        roster = self._ledger.chain.roster_at(before.number)
        if doubted := [each for each in writers if not roster.is_admin(each)]:
            changes = list(snapshot_changes(old, new))
            if any(was is not None and (now is None or now.ref != was.ref) for _, was, now in changes):
                self._keeper.safeguard(before.number, Loss.DELETED_SNAPSHOT, doubted[0])
        elif has_emptying(old, new):
            return  # An admin has let go of a shared directory's hidden copy. Its files are in a volume of their own.
        if self._wave.is_over(after.time_ns):
            await self._judge()
            self._begin_wave()
        wave, lost_files = self._wave, self._wave.lost_files
        differences = diff(old, new, key_for(1, KeyKind.INODE))
        while step := list(islice(differences, STEP_DIFFERENCES)):
            wave.note(step, before.number, after.number, after.time_ns)
            await trio.lowlevel.checkpoint()
        if wave.lost_files > lost_files:
            self._culprit = writers[0] if writers else after.proposer
        if wave.lost_files >= JUDGED_GROWTH * self._judged_files:
            await self._judge()

    async def _judge(self) -> None:
        wave = self._wave
        if wave.is_safeguarded or wave.lost_files < max(MIN_FILES, self._judged_files + 1) or self._culprit is None:
            return
        self._judged_files, culprit = wave.lost_files, self._culprit
        if (toll := wave.heaviest_toll()).files < MIN_FILES:
            return
        self.suspected = toll.number
        with suppress(MissingBlock, Malformed, PrunedVersion):
            if (counted := self._counted) is None or counted.number != toll.number:
                root = self._ledger.chain.version(toll.number).body.root
                counted = self._counted = FileCount(toll.number, Tree.opened(self._node_store, root))
            while (is_mass := counted.judge(toll)) is None:
                await trio.lowlevel.checkpoint()
            if is_mass and wave is self._wave:
                wave.is_safeguarded = True
                self._keeper.safeguard(toll.number, Loss.MASS_CHANGE, culprit)
