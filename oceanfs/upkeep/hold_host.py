"""Keeps the replicas that a lazy device holds for its neighbours. Each is measured before it is fetched."""

import logging
import math
from dataclasses import dataclass, field, replace

import trio

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.btree.tree import Tree
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import HoldReply, HoldRequest, HoldVerdict
from oceanfs.overlay.holds import HoldRecord, now_s, without
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.transfer.subtree import SubtreeWalk, blocks_of
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

MAX_HOLDS = 64
"""One device may have this many holds here."""
XATTR_BYTES = 64 << 10
"""Each xattr with blocks of its own is counted at this size, which is the most that it can take."""
CLOCK_CHECK_S = 60
"""Expiry is checked at least this often, since the wall clock may jump, as after a suspend."""


@dataclass(slots=True)
class _HeldContent:
    sizes_bytes: dict[Ino, int] = field(default_factory=dict)
    roots: list[Bguid] = field(default_factory=list)


class HoldHost:
    """Grants holds within the user's limits, keeps their content current, and ends them when they expire."""

    def __init__(self, store: Store, ledger: Ledger, fetcher: Fetcher, workspace: Workspace) -> None:
        self._store, self._ledger, self._fetcher, self._workspace = store, ledger, fetcher, workspace
        self._pins = workspace.pins
        self._table = Table(store, "holding", tuple[HoldRecord, ...])
        self.holds = self._table.get() or ()
        """The granted holds, oldest first, which is the order in which they get room."""
        self.sizes_bytes: dict[int, int] = {}
        self._limits: tuple[int, int] | None = None
        self._deciding = trio.Lock()
        self._pins.hold(each.top for each in self.holds)

    def configure(self, size_bytes: int, duration_s: int) -> None:
        if self._limits != (size_bytes, duration_s):
            self._limits = size_bytes, duration_s
            self._save(tuple(replace(each, duration_s=min(each.duration_s, duration_s)) for each in self.holds))
            self._pins.recheck()

    async def answer(self, asker: DeviceId, hold: HoldRequest) -> HoldReply:
        if not hold.duration_s:
            self._save(without(self.holds, asker, hold.top))
            return HoldReply(hold.request, HoldVerdict.HELD)
        await self._workspace.view.catch_up()
        _, longest_s = await self._configured()
        record = HoldRecord(asker, hold.top, now_s(), min(hold.duration_s, longest_s))
        try:
            async with self._deciding:
                tree, others = self._workspace.working.base, without(self.holds, asker, hold.top)
                if sum(each.device == asker for each in others) >= MAX_HOLDS:
                    return HoldReply(hold.request, HoldVerdict.TOO_MANY)
                if await self._fetcher.retrying(Records(tree).current_of, Ino(hold.top)) is None:
                    return HoldReply(hold.request, HoldVerdict.UNKNOWN)
                if (held := (await self._fitting(tree, (*others, record))).get(record)) is None:
                    return HoldReply(hold.request, HoldVerdict.TOO_LARGE)
                self._save((*without(self.holds, asker, hold.top), record))
        except Unavailable:
            return HoldReply(hold.request, HoldVerdict.UNKNOWN)
        try:
            await self._fetcher.make_whole(held.roots)
        except Unavailable:
            return HoldReply(hold.request, HoldVerdict.FETCHING, record.duration_s)
        return HoldReply(hold.request, HoldVerdict.HELD, record.duration_s)

    async def expire(self) -> None:
        while True:
            self._save(tuple(each for each in self.holds if each.left_s > 0 and each.device in self._ledger.roster))
            holds, roster = self.holds, self._ledger.roster
            with trio.move_on_after(min((min(max(each.left_s, 0), CLOCK_CHECK_S) for each in holds), default=math.inf)):
                while self.holds is holds and self._ledger.roster is roster:
                    await (self._ledger.changed | self._workspace.changed).wait()

    async def keep_current(self) -> None:
        working, covered, revision = self._workspace.working, None, -1
        while True:
            while not self.holds or (covered and (covered.root, revision) == (working.base.root, self._pins.revision)):
                await self._workspace.changed.wait()
            tree, is_rechecked, revision = working.base, revision != self._pins.revision, self._pins.revision
            try:
                if covered is None or is_rechecked or await self._is_touched(covered, tree):
                    await self._renew(tree)
                covered = tree
            except Unavailable:
                covered = None
                await self._fetcher.wait_to_retry()

    async def _renew(self, tree: Tree) -> None:
        started_s = trio.current_time()
        async with self._deciding:
            contents = await self._fitting(tree, holds := self.holds)
            outgrown = {(each.device, each.top) for each in holds if each not in contents}
            for device, _ in outgrown:
                log.warning("a replica held for %s has outgrown hold_size", self._ledger.roster.name_of(device))
            self._save(tuple(each for each in self.holds if (each.device, each.top) not in outgrown))
        walked_s = trio.current_time() - started_s
        await self._fetcher.make_whole(root for held in contents.values() for root in held.roots)
        await trio.sleep(walked_s)

    async def _is_touched(self, old: Tree, new: Tree) -> bool:
        is_touched = False

        def touches(records: Records, changes: list[InodeChange]) -> bool:
            tops = self._pins.held(records)
            return any(each.ino in records and self._pins.covering(records, each.ino, tops) for each in changes)

        async def take(changes: list[InodeChange]) -> None:
            nonlocal is_touched
            for tree in (old, new):
                is_touched = is_touched or await self._fetcher.retrying(touches, Records(tree), changes)

        await visit_changes(old, new, self._fetcher, take)
        return is_touched

    async def _fitting(self, tree: Tree, holds: tuple[HoldRecord, ...]) -> dict[HoldRecord, _HeldContent]:
        """Returns the holds for which there is room. A file counts once, however many of them cover it."""
        (limit_bytes, _), fitting, taken = await self._configured(), dict[HoldRecord, _HeldContent](), dict[Ino, int]()
        contents = {top: await self._measure(Records(tree), top) for top in {each.top for each in holds}}
        for record in holds:
            if limit_bytes and sum((together := taken | contents[record.top].sizes_bytes).values()) <= limit_bytes:
                fitting[record], taken = contents[record.top], together
        self.sizes_bytes = {top: sum(held.sizes_bytes.values()) for top, held in contents.items()}
        return fitting

    async def _measure(self, records: Records, lineage: int) -> _HeldContent:
        held = _HeldContent()
        if (top := await self._fetcher.retrying(records.current_of, Ino(lineage))) is not None:
            async for page in SubtreeWalk(records, top, self._fetcher):
                for visit in page:
                    roots, content = await self._fetcher.retrying(blocks_of, records, [visit.ino]), visit.inode.content
                    xattrs = len(roots) - bool(content.ref)
                    held.sizes_bytes[visit.ino] = content.stored_bytes + xattrs * XATTR_BYTES
                    held.roots += roots
        return held

    async def _configured(self) -> tuple[int, int]:
        while self._limits is None:
            await self._workspace.changed.wait()
        return self._limits

    def _save(self, holds: tuple[HoldRecord, ...]) -> None:
        if holds != self.holds:
            with self._store.space.collecting():  # letting go must work on a full disk
                self._store.write([self._table.put(b"", holds)])
            self.holds = holds
            self._pins.hold(each.top for each in holds)
