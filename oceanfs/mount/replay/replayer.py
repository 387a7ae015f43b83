"""Replays the backlog, one step at a time, for whoever watches or has a moved path in use.

Invalidation alone keeps the kernel right, and comes first, so that a watcher reads what it is told of. There is one
exception. The kernel can move an open file's path only while it still has the old name, so that name is dropped by the
replayed move itself, or by invalidation if the move has not come in time.
"""

import logging
import math
import stat

import trio

from oceanfs.filesystem.replay.backlog import Backlog, ChangeBatch
from oceanfs.filesystem.replay.plan import EDITS, TEMPORARY_PREFIX, RemoteChange, ReplayAction, ReplayPlan, Step
from oceanfs.filesystem.replay.script import ScriptWriter
from oceanfs.mount.invalidation import Invalidator
from oceanfs.mount.replay.answers import ScriptedAnswers
from oceanfs.mount.replay.attempts import StepAttempts
from oceanfs.mount.replay.process import FolderHelper, HelperFailed
from oceanfs.mount.replay.watchers import STALE_S, Watchers
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import supervise
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino, Owner
from oceanfs.workspace.view_steps import ViewStep
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

PATIENCE_S = 1.0
"""The longest that an old name is kept for a move, and that `sync` waits for a replay."""
LONG_BACKLOG = 1000
"""Behind this many changes a move could not come in time, so nothing waits for it."""
CHANGES_IN_A_TURN = 128
HELPER_IDLE_S = 10
"""While nobody watches, the helper ends after this long with no change, and so gives its memory back."""


class Replayer:
    """Takes each step of the view from its announcement to its last event."""

    def __init__(
        self,
        workspace: Workspace,
        invalidator: Invalidator,
        owner: Owner,
        helper: FolderHelper,
        *,
        allow_other: bool,
        is_read_only: bool,
        is_strict: bool,
    ) -> None:
        self._invalidator, self._is_read_only, self._is_strict = invalidator, is_read_only, is_strict
        self._layers, self._retrying = workspace.working.layers, workspace.fetcher.retrying
        nodes = self._nodes = invalidator.nodes
        self.backlog = Backlog(workspace.view, nodes, workspace.working.files, is_read_only=is_read_only)
        self._writer = ScriptWriter(workspace, nodes, self.backlog)
        self.helper = helper.process
        self.watchers = Watchers(helper, nodes, allow_other=allow_other)
        self.answers = ScriptedAnswers(workspace, nodes, self._writer, owner, self.helper.token, is_strict=is_strict)
        self._attempts = StepAttempts(workspace.fetcher, invalidator, self.backlog, self._writer, helper, self.answers)
        self._changed = Signal()
        self._has_warned = False

    async def announce(self, step: ViewStep, changes: list[InodeChange]) -> None:
        """Invalidates some of a step's changes, and queues them."""
        spared = await self._retrying(self.backlog.add, step, changes)
        if self._is_strict:  # It caches no miss, and a new name may be one that a program here has just made and uses.
            new = {link for change in changes for link in change.linked}
            spared |= new.difference(link for change in changes for link in change.unlinked)
        await self._invalidator.show(changes, spared, reports_deletions=self._is_read_only)

    async def finish_step(self) -> None:
        """Lets the step be replayed, and returns once the kernel has none of its old names."""
        if not self.backlog.batches or (batch := self.backlog.batches[-1]).announced_s is not None:
            return
        batch.announced_s = trio.current_time()
        self._changed.fire()
        if batch.kept:
            if self.backlog.size - len(batch.changes) < LONG_BACKLOG:
                await self._changed.until(lambda: not batch.kept, batch.announced_s + PATIENCE_S)
            self._drop_kept(batch)
            await self._invalidator.send()

    async def until_replayed(self) -> None:
        """Waits until watchers have been told of all that is announced, or have been kept waiting long enough."""
        batches = self.backlog.batches
        last = next((batch for batch in reversed(batches) if batch.announced_s is not None), None)
        if last is not None and last.announced_s is not None:
            await self._changed.until(
                lambda: not batches or batches[0].number > last.number, last.announced_s + PATIENCE_S
            )

    async def run(self) -> None:
        await supervise("replaying changes for watchers", self._replay_all)

    async def _replay_all(self) -> None:
        batches = self.backlog.batches
        while True:
            is_spare = self.helper.processes and not self.watchers.may_exist
            deadline_s = trio.current_time() + HELPER_IDLE_S if is_spare else math.inf
            if not await self._changed.until(lambda: batches and batches[0].announced_s is not None, deadline_s):
                await self.helper.stop()
                continue
            batch = batches[0]
            assert batch.announced_s is not None
            self.watchers.forget_old_directories()
            try:
                await self._replay(batch, batch.announced_s)
            except Unavailable:
                log.info("watchers may miss some changes, since no member in reach has the blocks that list them")
            except HelperFailed as error:
                if not self._has_warned:
                    log.warning("watchers may miss some changes, since the process that tells them failed: %s", error)
                self._has_warned = True
            finally:
                self.backlog.finish(batch)
                self._drop_kept(batch)
                self._changed.fire()

    async def _replay(self, batch: ChangeBatch, announced_s: float) -> None:
        moved = list(batch.changes)
        if batch.changes and not self._is_read_only:
            moved = [ino for ino in batch.places if batch.changes[ino].linked]
            if not self.watchers.may_exist:
                await self.watchers.scan_unless_since(announced_s)
            if moved or self.watchers.may_exist:
                await self._follow(await self._plan(batch, announced_s), batch, announced_s)
        batch.places.clear()
        # Where a move has failed, or the mount is read-only, a lookup still moves a directory.
        await self._attempts.look_at([ino for ino in moved if batch.changes[ino].kind == stat.S_IFDIR])
        if batch.dropped and self.watchers.may_exist:
            log.warning("watchers may miss %d changes, since too many were waiting to be told", batch.dropped)
        if self.watchers.may_exist and len(self.backlog.batches) == 1:  # or they would be thought to watch for ever
            await self.watchers.scan_unless_since(trio.current_time() - STALE_S)
        self._has_warned = False

    async def _plan(self, batch: ChangeBatch, announced_s: float) -> ReplayPlan:
        plan, changes = ReplayPlan(self._writer.parent_of, self._writer.heir_of), batch.changes
        if not (is_short := len(changes) <= CHANGES_IN_A_TURN):
            await self.watchers.scan_unless_since(announced_s)
        detached: dict[Ino, Ino] = {}
        for ino, orphan in self._nodes.relocations():
            is_edited = ino in changes and ReplayAction.WRITE in changes[ino].edits and not changes[ino].linked
            if is_edited and self._layers.is_orphan(orphan) and await self.watchers.watch_any([orphan], announced_s):
                detached[ino] = orphan
        for number, change in enumerate(changes.values(), 1):
            if change.ino in detached:
                # Its readers keep the old content, and the watch has stayed with them. So the file was replaced.
                links = tuple(await self._retrying(self._layers.shared.links, change.ino))
                plan.add(RemoteChange(detached[change.ino], change.kind, unlinked=links))
                plan.add(RemoteChange(change.ino, change.kind, linked=links, is_new=True, is_save=True))
            elif is_short or self._may_matter(change, batch):
                plan.add(change)
            if number % CHANGES_IN_A_TURN == 0:
                await trio.lowlevel.checkpoint()
        return plan

    def _may_matter(self, change: RemoteChange, batch: ChangeBatch) -> bool:
        """Whether a change could be watched by its turn, or others could depend on it. It needs a fresh scan."""
        if change.kind == stat.S_IFDIR or change.ino in batch.places:
            return True
        if not self.watchers.may_exist:
            return False
        parents = [link.parent for link in (*change.unlinked, *change.linked)]
        is_in_new_tree = any(parent in batch.changes and batch.changes[parent].is_new for parent in parents)
        return bool(change.edits) or is_in_new_tree or any(map(self.watchers.may_watch, (change.ino, *parents)))

    async def _follow(self, plan: ReplayPlan, batch: ChangeBatch, announced_s: float) -> None:
        for number, planned in enumerate(plan.steps(), 1):
            if planned.source is None and planned.target is not None:
                await self.watchers.await_watch(planned.target.parent)
            is_made = False
            if planned.action in EDITS or await self._is_wanted(planned, batch, announced_s):
                for step in await self._retrying(self._writer.located, planned):
                    if step.action not in EDITS or await self._is_wanted(step, batch, announced_s):
                        is_made = await self._make(step, batch)
            if planned.source is not None:
                await self._note_departure(planned, batch, is_made=is_made)
            if number % CHANGES_IN_A_TURN == 0:
                await trio.lowlevel.checkpoint()

    async def _is_wanted(self, step: Step, batch: ChangeBatch, announced_s: float) -> bool:
        # A replay inside a removed directory has put it back in the kernel's names, for its removal to take out.
        if step.ino is not None and step.ino in batch.places and (step.target or self._nodes.holds(step.ino)):
            return True
        inos = (
            []
            if step.action in (ReplayAction.CREATE, ReplayAction.LINK)
            else [step.ino, step.replaced and step.replaced.ino]
        )
        if step.action is not ReplayAction.RECOUNT:
            inos += [link.parent for link in (step.source, step.target) if link]
        return await self.watchers.watch_any([ino for ino in inos if ino], announced_s)

    async def _make(self, step: Step, batch: ChangeBatch) -> bool:
        if step.action is ReplayAction.CREATE and step.kind == stat.S_IFDIR and step.ino is not None:
            with self.watchers.making_directory(step.ino):
                return await self._attempts.make(step, batch)
        return await self._attempts.make(step, batch)

    async def _note_departure(self, step: Step, batch: ChangeBatch, *, is_made: bool) -> None:
        assert step.source is not None
        if step.ino is not None and batch.places.get(step.ino) == step.source:
            if step.target is not None and step.target.name.startswith(TEMPORARY_PREFIX):
                batch.places[step.ino] = step.target
            else:
                del batch.places[step.ino]
        if step.source in batch.kept:
            if not is_made:
                self._invalidator.entry(step.source)
                await self._invalidator.send()
            batch.kept.discard(step.source)
            if not batch.kept:
                self._changed.fire()

    def _drop_kept(self, batch: ChangeBatch) -> None:
        while batch.kept:
            self._invalidator.entry(batch.kept.pop())
