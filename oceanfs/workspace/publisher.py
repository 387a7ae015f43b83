"""Turns what was written here into updates: soon after a burst ends, and about once a second under load."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace

import trio

from oceanfs.blocks.names import MissingBlock, SealedRoot
from oceanfs.blocks.store import RowChange, Store
from oceanfs.blocks.table import Table
from oceanfs.btree.tree import Tree
from oceanfs.errors import OceanError
from oceanfs.history.orphan import Work
from oceanfs.history.squash import squashed
from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.history.version import Tip
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Digest, Signed, sign
from oceanfs.ledger.departure_notices import DepartureNotices
from oceanfs.ledger.ledger import Ledger
from oceanfs.peers.peers import Peers
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.volume.merge_log import forget_merges
from oceanfs.volume.streaks import Streaks
from oceanfs.volume.working import WorkingCopy
from oceanfs.workspace.guards import Guard
from oceanfs.workspace.incarnation import Incarnation
from oceanfs.workspace.timeline import Timeline

QUIET_S, QUIET_SHARE = 0.003, 1 / 20
"""A burst has ended after a pause this long, or of this share of its length, as each check holds up the mount."""
MAX_DELAY_S = 1.0
SAVE_NS, COMMAND_NS = 100 * 10**6, 500 * 10**6
"""A save or a command younger than this is waited for, which is cheaper than leaving it out of an update."""
WITHHOLDING_SHARE = 1 / 10
"""The share of the daemon's time for publishing during a command. Each update goes through all that is withheld."""
BURST_UPDATES = 4
"""This many updates may follow each other at once. After that, each pause of MAX_DELAY_S / 2 earns one back."""


@dataclass(frozen=True, slots=True)
class _Authorship:
    seen: Vector
    previous: Digest | None


class Publisher:
    """Signs this device's changes as updates, and adds them to the ledger."""

    def __init__(
        self,
        identity: Identity,
        store: Store,
        ledger: Ledger,
        departures: DepartureNotices,
        peers: Peers,
        fetcher: Fetcher,
        working: WorkingCopy,
        timeline: Timeline,
        changed: Signal,
    ) -> None:
        self._identity, self._store, self._ledger, self._departures = identity, store, ledger, departures
        self._peers, self._fetcher, self._working, self._timeline = peers, fetcher, working, timeline
        self._changed = changed
        self._secret = working.base.node_store.keyed_store.secret
        self._table = Table(store, "author", _Authorship)
        self._state = self._table.get() or _Authorship(ledger.tip.version.body.vector, None)
        self.last_update = self._state.previous
        self._rested_at_s = self._held_until_s = 0.0
        self._syncs, self._streaks, self._incarnation = 0, Streaks(), Incarnation()
        self._forget_voided()
        ledger.listeners.append(lambda _: self._forget_voided())

    @property
    def seen(self) -> Vector:
        return self._state.seen

    def _forget_voided(self) -> None:
        """Forgets an update that was voided by a loss of role, so that later updates do not wait for it."""
        if self._state.previous is not None and self._ledger.pending.was_voided(self._state.previous):
            self._state, self._incarnation = _Authorship(self._ledger.pending.vector, None), Incarnation()

    def rows_to_start_over(self, tip: Tip, updates: list[Signed[Update]]) -> list[RowChange]:
        """Returns the rows that restart this device's updates in a new generation, with these as the first."""
        seen = tip.version.body.vector
        if updates:
            seen = seen.including(self._identity.id, updates[-1].body.counter)
        self._state, self._incarnation = _Authorship(seen, updates[-1].id if updates else None), Incarnation()
        return [self._table.put(b"", self._state)]

    def publish(self) -> None:
        working = self._working
        working.files.in_progress.end_commands()
        if not working.is_dirty:
            return
        self._expire_merges()
        trees, before = working.written_out(), working.base
        if trees.shared.root == before.root:
            working.restart_at(trees, self._store.write)
        elif not self._ledger.roster.may_write(self._identity.id):
            # The device has just stopped being a writer, so only its own `@` history gets this state.
            row = self._timeline.row_for(sign(self._identity, self._update(before, trees.shared)))
            working.restart_at(trees, lambda rows: self._store.write([*rows, row]))
        else:
            is_steady = False
            with suppress(MissingBlock):
                is_steady = self._streaks.note(before, trees.shared, time.time_ns())
            working.restart_at(trees, lambda rows: self.submit(before, trees.shared, rows, is_steady=is_steady))
        self._changed.fire()

    def _expire_merges(self) -> None:
        """Forgets the sides of old merges, which are history too and must not outlast the retention policy."""
        shared, tiers = self._working.layers.shared, self._ledger.roster.retention.tiers
        if shared.draft:
            with suppress(MissingBlock):
                forget_merges(shared, min(tier.ends_ns(time.time_ns()) for tier in tiers))

    def submit(
        self,
        before: Tree,
        after: Tree,
        along: list[RowChange] | None = None,
        *,
        drops_history: bool = False,
        is_steady: bool = False,
        guard: Guard | None = None,
        repeats: Work | None = None,
        follows: Digest | None = None,
    ) -> Digest:
        """Publishes a change. One made beside the working copy reaches it by a merge, as another device's would.

        `follows` is a guarded update of this device's that must come first, and which `seen` cannot name.
        """
        made, hidden = self._update(before, after, follows), b"" if guard is None else guard.hidden(self._secret)
        made = replace(made, drops_history=drops_history, guard=hidden, is_steady=is_steady)
        made = made if repeats is None else replace(made, repeats=repeats.id, redoes=repeats.ranges)
        update = sign(self._identity, made)
        state, rows = self._state, along or []
        if not self._ledger.roster.may_write(self._identity.id):
            self.check_may_write()
        if guard is None:
            state = _Authorship(state.seen.including(self._identity.id, update.body.counter), update.id)
            rows += self._table.put(b"", state), self._timeline.row_for(update)
        unsent, is_plain = self._ledger.unsent, guard is None and repeats is None and not drops_history
        if not is_plain or self._peers.all() or self._peers.has_quorum():
            unsent.release()
            self._ledger.add_updates([update], rows)
        else:
            self._ledger.add_updates([update], rows if unsent else [*rows, unsent.row_to_begin_at(update.id)])
            unsent.reload()
        self._state, self.last_update = state, update.id
        return update.id

    def squash_unsent(self, count: int) -> None:
        """Gives up the states after the first `count` unsent updates, and keeps their work."""
        ledger, updates = self._ledger, self._ledger.unsent.updates()
        self._incarnation = Incarnation()
        successors = squashed(self._identity, updates, count, self._incarnation.number())
        first, last = successors[updates[0].id], successors[updates[-1].id]
        state = _Authorship(Vector({**self._state.seen.counters, self._identity.id: last.body.counter}), last.id)
        rows = [*map(self._timeline.row_to_forget, updates), self._table.put(b"", state)]
        rows += map(self._timeline.row_for, {each.id: each for each in successors.values()}.values())
        ledger.replace_updates(successors, [*rows, ledger.unsent.row_to_begin_at(first.id)])
        ledger.unsent.reload()
        self._state, self.last_update = state, last.id

    def _update(self, before: Tree, after: Tree, follows: Digest | None = None) -> Update:
        tip, seen, previous = self._ledger.tip, self._state.seen, follows or self._state.previous
        roots = SealedRoot.of(before.root, self._secret), SealedRoot.of(after.root, self._secret)
        made = Update(tip.volume, self._identity.id, previous, seen, *roots, self._peers.time_ns(tip))
        return replace(made, incarnation=self._incarnation.number())

    def check_may_write(self) -> None:
        if self._departures.own_notice is not None:
            raise OceanError("This device is no longer a member and cannot change the volume; do that on a writer.")
        if not self._ledger.roster.may_write(self._identity.id):
            raise OceanError("This device is a reader and cannot change the volume; do that on a writer.")

    def note_seen(self, seen: Vector, along: list[RowChange]) -> None:
        """Records that the working copy includes all of `seen`. That is stored only if there are rows to go `along`."""
        state = _Authorship(seen, self._state.previous)
        if along:
            self._store.write([*along, self._table.put(b"", state)])
        self._state = state

    async def make_durable(self) -> None:
        """Puts all that was written on the disk, as `fsync` asks. It publishes nothing."""
        await self._fetcher.retrying(self._working.save)
        self._syncs += 1
        try:
            if not self._store.sync_if_quick():
                await self._store.sync()
        finally:
            self._syncs -= 1
            self._working.operations += 1

    async def publish_durably(self) -> None:
        await self._fetcher.retrying(self.publish)
        await self._store.sync()

    def hold_until(self, time_s: float) -> None:
        """Publishes nothing by itself before then. Whoever needs the present state still gets it published."""
        self._held_until_s = max(self._held_until_s, time_s)

    async def run(self) -> None:
        use = self._working.files.in_progress
        while True:
            await self._changed.until(lambda: self._working.is_dirty)
            await self._end_of_burst()
            while trio.current_time() < (held_until_s := self._held_until_s):  # noqa: ASYNC110 (it may be put off)
                await trio.sleep_until(held_until_s)
            began_s = time.thread_time()
            try:
                await self._fetcher.retrying(self.publish)
            except Unavailable:
                await trio.sleep(MAX_DELAY_S)
            if use.commands:
                rest_s = (time.thread_time() - began_s) / WITHHOLDING_SHARE
                await self._changed.until(lambda: not use.commands, trio.current_time() + rest_s)

    async def _end_of_burst(self) -> None:
        working, cost_s = self._working, MAX_DELAY_S / 2
        earliest_s = self._rested_at_s - (BURST_UPDATES - 1) * cost_s
        began_s = trio.current_time()
        with trio.move_on_after(MAX_DELAY_S):
            while working.is_dirty:
                operations = working.operations
                await trio.sleep(max(QUIET_S, (trio.current_time() - began_s) * QUIET_SHARE))
                is_quiet = operations == working.operations and not self._syncs and not self._is_mid_save()
                if is_quiet and trio.current_time() >= earliest_s:
                    self._rested_at_s = max(self._rested_at_s, trio.current_time()) + cost_s
                    return

    def _is_mid_save(self) -> bool:
        return self._working.files.in_progress.is_about_to_finish(time.time_ns(), SAVE_NS, COMMAND_NS)
