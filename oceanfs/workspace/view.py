"""Keeps the working copy on the newest version plus the tentative updates, and says what that changed."""

import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import NewerFormat
from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.keys.signed import Digest, Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.peers.peers import Peers
from oceanfs.runtime.signal import Signal
from oceanfs.screening.screen import Screen
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.fetcher import RETRY_S, Fetcher, Unavailable
from oceanfs.transfer.outline import OutlineFetcher
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.ignored_entries import directories_with_local_entries
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import is_local
from oceanfs.volume.records import Records
from oceanfs.volume.working import WorkingCopy
from oceanfs.workspace.held_databases import HeldDatabases
from oceanfs.workspace.publisher import MAX_DELAY_S, Publisher
from oceanfs.workspace.tentative_stack import TentativeStack
from oceanfs.workspace.view_steps import ArrivedFile, LocalStep, ViewStep

LONG_BACKLOG_UPDATES = 64
COMMIT_PATIENCE_S = 3.0
SLOW_FETCH_S = 0.1
SEVERAL_DEVICES = "others"


class FrontEnd(Protocol):
    """Something that shows the working copy to programs, such as the mount."""

    def note_arrivals(self, step: ViewStep, arrivals: list[ArrivedFile]) -> None:
        """Is told of the names that now stand for other content."""

    async def invalidate(self, changes: list[InodeChange]) -> None:
        """Drops whatever is cached of these inodes, and returns when nothing stale can be seen."""

    async def announce(self, step: ViewStep, changes: list[InodeChange]) -> None:
        """Is told of some of a step's changes, to invalidate them and to pass them on to programs that watch."""

    async def finish_step(self) -> None:
        """Is told that the step has no more changes, and returns when nothing stale can be seen."""

    async def until_watchers_told(self) -> None:
        """Waits, for a short time at most, until the programs that watch have been told of the finished steps."""


class _State(NamedTuple):
    """A tree that the stack has had on top, with what it includes and the revision of the pending updates then."""

    tree: Tree
    seen: Vector
    revision: int


class OwnUpdate(NamedTuple):
    """An update that was made beside the working copy, and the first revision of the pending updates that has it."""

    update: Signed[Update]
    revision: int


class View:
    """Switches the working copy to each new state between two operations, and tells the front ends what differs."""

    def __init__(
        self,
        ledger: Ledger,
        peers: Peers,
        fetcher: Fetcher,
        working: WorkingCopy,
        stack: TentativeStack,
        publisher: Publisher,
        changed: Signal,
        prepare: Callable[[Tree], Awaitable[None]],
        screen: Screen,
    ) -> None:
        """`prepare` fetches what must be here before a tree is shown."""
        self._ledger, self._peers, self._fetcher, self._working, self._stack = ledger, peers, fetcher, working, stack
        self._publisher, self._changed, self._prepare, self._screen = publisher, changed, prepare, screen
        self._signals, self._pending = changed | ledger.changed, ledger.pending
        self._shown_revision = -1
        self._coming: _State | None = None
        """The state whose content is being fetched."""
        self.steps: deque[ViewStep] = deque()
        """The steps from one base to the next that the front ends have not yet been told of."""
        self.steps_made = self.steps_announced = self._waiters = 0
        self._last_writer = SEVERAL_DEVICES
        self._outline = OutlineFetcher(working.base.node_store, fetcher, deep=False)
        self.front_ends: list[FrontEnd] = []
        self.held_databases = HeldDatabases(working)
        self.is_stalled = False
        """Whether the newest state needs blocks that nobody in reach has, or a newer release."""
        self.has_met_newer_format = False

    async def catch_up(self) -> None:
        """Waits until all that this device knows of now is shown, in the kernel's caches too."""
        await self.until_shown()
        await self.until_announced()

    async def catch_up_unless_stalled(self) -> None:
        while not self.is_stalled:
            with trio.move_on_after(RETRY_S):
                await self.catch_up()
                break

    def submitted(self, update: Digest) -> OwnUpdate:
        """Call this at once for an update that is to be passed to `show_own`."""
        return OwnUpdate(self._pending[update], self._pending.revision)

    async def show_own(self, own: OwnUpdate) -> None:
        """Waits until a command's update shows. It goes ahead of others' work whose content is slow to come."""
        while not self.is_stalled:
            with trio.move_on_after(RETRY_S):
                await self.catch_up()
                return
            if self._coming is not None:
                break
        with suppress(Unavailable):
            await self._fetcher.retrying(self._switch_to_own, own)
        with trio.move_on_after(COMMIT_PATIENCE_S if self.is_stalled else math.inf):
            await self.until_announced()

    @property
    def is_behind(self) -> bool:
        """Whether there is something to show, or the kernel has still to be told of what is shown."""
        return bool(self.steps) or self._has_news()

    def _has_news(self) -> bool:
        return self._shown_revision != self._pending.revision or self._working.pin_was_released

    async def until_announced(self) -> None:
        made = self.steps_made
        await self._changed.until(lambda: self.steps_announced >= made)

    async def until_watchers_told(self) -> None:
        for front_end in list(self.front_ends):
            await front_end.until_watchers_told()

    async def until_shown(self) -> None:
        revision = self._pending.revision
        self._working.files.in_progress.end_commands()

        def is_shown() -> bool:
            return self._shown_revision >= revision and not self._working.pin_was_released

        if not is_shown():
            self._waiters += 1
            try:
                self._changed.fire()
                await self._changed.until(is_shown)
            finally:
                self._waiters -= 1

    async def invalidate(self, changes: list[InodeChange]) -> None:
        for front_end in list(self.front_ends):
            await front_end.invalidate(changes)

    def tell_again(self, database: Ino) -> None:
        """Repeats a held database's news, which a watcher could not read while a transaction was running here."""
        if self.held_databases.repeat(database):
            self._add_step(self._working.base, self._last_writer)
            self._changed.fire()

    def tell_of(self, changes: list[InodeChange], arrived: list[ArrivedFile], device: str) -> None:
        """Has the front ends told of a change that none of them made, though it was made in the working copy."""
        self.steps_made += 1
        empty = Tree(self._working.base.node_store)
        self.steps.append(LocalStep(self.steps_made, empty, empty, device, changes, arrived))
        self._changed.fire()

    def trees_in_use(self) -> list[Tree]:
        unannounced = [tree for step in self.steps for tree in (step.old, step.new) if tree.root]
        return unannounced if self._coming is None else [*unannounced, self._coming.tree]

    async def keep_current(self) -> None:
        while True:
            await self._signals.until(self._has_news)
            try:
                await self._refresh()
                self.is_stalled = False
            except Unavailable:
                self.is_stalled = True
                self._changed.fire()
                await self._fetcher.wait_to_retry()

    async def announce(self) -> None:
        with suppress(MissingBlock):
            await self._follow_missed_directories()
        while True:
            await self._changed.until(lambda: self.steps)
            try:
                if isinstance(step := self.steps[0], LocalStep):
                    await self._pass_on_local(step)
                elif self.front_ends or self._working.layers.has_local or self._working.arrival_times.has_been_read:
                    await visit_changes(self.steps[0].old, self.steps[0].new, self._fetcher, self._pass_on)
                if news := await self._fetcher.retrying(self.held_databases.news):
                    for front_end in list(self.front_ends):
                        await front_end.announce(self.steps[0], news)
            except Unavailable:
                await trio.sleep(RETRY_S)
                continue
            except NewerFormat:
                self.has_met_newer_format = True
            for front_end in list(self.front_ends):
                await front_end.finish_step()
            self.steps.popleft()
            self.steps_announced += 1
            self._changed.fire()

    async def _refresh(self) -> None:
        """Shows the newest state. It fetches and merges with the mount running, and switches between two operations."""
        working, deadline_s = self._working, trio.current_time() + MAX_DELAY_S
        while True:
            tip = self._ledger.tip
            if self._stack.trees()[0].root != working.base.root:
                await self._outline.fetch(self._stack.trees()[0], urgent=True)
            await self._apply_pending()
            if tip is self._ledger.tip:
                await self._prepare_top()
            if tip is not self._ledger.tip or len(self._stack.trees()) <= len(self._pending.ready):
                continue
            if not working.has_unpublished or self._stack.top().root == working.base.root:
                break
            if self._waiters or trio.current_time() >= deadline_s:
                break
            # Publishing at once, whenever another's update arrives, would set two busy writers racing each other.
            await self._signals.wait(deadline_s)
        await self._fetcher.retrying(self._switch)
        self._changed.fire()

    async def _prepare_top(self) -> None:
        """Shows the state that it has fetched if a newer one has come meanwhile, since that may happen every time."""
        began_s, rewinds = trio.current_time(), self._ledger.rewinds
        self._coming = coming = _State(self._stack.trees()[-1], self._stack.vector, self._pending.revision)
        is_readable = not self._stack.waiting
        try:
            await self._prepare(coming.tree)
            is_overtaken = coming.revision != self._pending.revision and trio.current_time() - began_s >= SLOW_FETCH_S
            if is_readable and is_overtaken and rewinds == self._ledger.rewinds:
                await self._fetcher.retrying(self._switch_unless_outdated, coming)
        finally:
            self._coming = None

    async def _apply_pending(self) -> None:
        """Leaves a long backlog to its proposer while commits keep coming: each brings its merges ready made."""
        ledger = self._ledger
        tip, patience_s = ledger.tip, trio.current_time() + COMMIT_PATIENCE_S
        while self._stack.needs_merge():
            if tip is not ledger.tip:
                tip, patience_s = ledger.tip, trio.current_time() + COMMIT_PATIENCE_S
            is_worth_waiting = len(self._pending.ready) > LONG_BACKLOG_UPDATES and trio.current_time() < patience_s
            if is_worth_waiting and self._peers.has_quorum():
                await (self._signals | self._peers.changed).wait(patience_s)
            else:
                await self._fetcher.retrying(self._stack.advance)
                await trio.lowlevel.checkpoint()

    def _switch(self) -> None:
        working, publisher = self._working, self._publisher
        if self._stack.top().root != working.base.root:
            working.finish_those_catching_up()
            publisher.publish()
        top, seen = self._stack.top(), self._stack.vector
        if self._stack.waiting and not seen.covers(publisher.seen):
            raise Unavailable  # Moving on would hide work that is shown, and that only a newer release can merge.
        self._show(_State(top, seen, self._pending.revision))

    def _switch_unless_outdated(self, state: _State) -> None:
        """Switches to a state that is no longer the newest, unless that would hide anything that was done here."""
        working = self._working
        if not (working.has_unpublished or working.is_catching_up) and state.seen.covers(self._publisher.seen):
            self._show(state)
            self._changed.fire()

    def _switch_to_own(self, own: OwnUpdate) -> None:
        if self._shown_revision < own.revision:
            self._publisher.publish()
            tree = self._stack.applied_alone(own.update, self._working.base)
            self._last_writer = self._ledger.roster.name_of(own.update.body.writer)
            self._show(_State(tree, self._publisher.seen, self._shown_revision))
            self._changed.fire()

    def _show(self, state: _State) -> None:
        working, publisher, (top, seen, revision) = self._working, self._publisher, state
        if top.root == (old := working.base).root:
            publisher.note_seen(seen, [])
            working.forget_pins()
        else:
            writer = self._writer_of(seen)
            working.rebase(top, lambda rows: publisher.note_seen(seen, rows))
            self._add_step(old, writer)
        self._shown_revision = revision

    def _add_step(self, old: Tree, writer: str) -> None:
        self.steps_made += 1
        self.steps.append(ViewStep(self.steps_made, old, self._working.base, writer))

    def _writer_of(self, seen: Vector) -> str:
        """Names the device whose work is new in `seen`. If there is none, the view is showing what it held back."""
        writers = [writer for writer in seen.counters if seen[writer] > self._publisher.seen[writer]]
        if writers:
            self._last_writer = self._ledger.roster.name_of(writers[0]) if len(writers) == 1 else SEVERAL_DEVICES
        return self._last_writer

    async def _follow_missed_directories(self) -> None:
        """Checks each directory with ignored entries, as the last run may have ended before announcing a step."""
        for ino in directories_with_local_entries(self._working.layers):
            if not self.steps:
                self._working.follow_lost_directory(ino)
            for name, _ in self._working.layers.local.entries(ino):
                self._working.ignored_entries.watch(Link(ino, name))
            await trio.lowlevel.checkpoint()
        self._changed.fire()

    async def _pass_on_local(self, step: LocalStep) -> None:
        """Only what is shared can be replayed for watchers."""
        if ignored := [change for change in step.changes if is_local(change.ino)]:
            await self.invalidate(ignored)
        for front_end in list(self.front_ends):
            front_end.note_arrivals(step, step.arrived)
            await front_end.announce(step, [change for change in step.changes if not is_local(change.ino)])

    async def _pass_on(self, changes: list[InodeChange]) -> None:
        step, working = self.steps[0], self._working
        for change in changes:
            if change.new is None and change.old is not None and change.old.is_directory:
                await self._fetcher.retrying(working.follow_lost_directory, change.ino, Records(step.old))
            elif change.new is None:
                working.arrival_times.forget(change.ino)
            elif change.new.is_directory and change.linked and working.layers.has_local:
                await self._fetcher.retrying(working.ignored_entries.watch, change.linked[0])
        arrivals = await self._fetcher.retrying(step.arrivals, changes)
        for each in arrivals:
            # Git's index keeps its time: a later one would tell git to trust what it says of each file.
            if each.old is not None and not await self._fetcher.retrying(step.is_in_git_directory, each.link):
                now_ns = time.time_ns()
                working.arrival_times.note_arrival(each.link, each.old, each.ino, each.new, now_ns, working.operations)
        for front_end in self.front_ends:
            front_end.note_arrivals(step, arrivals)
        for front_end in list(self.front_ends):
            await front_end.announce(step, changes)
        if self._screen.is_on:
            await self._fetcher.retrying(self._screen.notice, [change.ino for change in changes if change.new])
