"""Makes and connects the parts of a device that need the volume's key."""

import errno
import os
import time
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

from oceanfs.blocks.names import Bguid, MissingBlock, Ref, name_in
from oceanfs.blocks.space import RoomNeeded
from oceanfs.blocks.store import RowChange
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.consensus.republishing import republished
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import OceanError
from oceanfs.history.orphan import OrphanedWork
from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.history.version import Tip
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed
from oceanfs.ledger.departure_notices import DepartureNotices
from oceanfs.ledger.keyring import Keyring
from oceanfs.ledger.ledger import Ledger
from oceanfs.merge.set_aside import list_set_aside
from oceanfs.peers.peers import Peers
from oceanfs.runtime.foreground import Foreground
from oceanfs.runtime.room import RoomRequests
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import Task
from oceanfs.screening.screen import Screen
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.transfer.subtree import NoSuchPath, quoted
from oceanfs.volume.describe import counterpart
from oceanfs.volume.files import InodeCache
from oceanfs.volume.followed_path import place_in
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.inode import FsError, Ino, InodeNumbers
from oceanfs.volume.nesting_marks import find_mark
from oceanfs.volume.records import Records
from oceanfs.volume.settings import Setting
from oceanfs.volume.snapshots import (
    PastState,
    UnmergedWork,
    add_snapshot,
    companion_name,
    delete_snapshot,
    find_snapshot,
    list_snapshots,
)
from oceanfs.volume.when import BadWhen, check_snapshot_name, moment_text
from oceanfs.volume.working import WorkingCopy
from oceanfs.workspace.applier import Applier
from oceanfs.workspace.audit import MergeAudit, MergeMismatch
from oceanfs.workspace.coming_content import fetch_coming_content
from oceanfs.workspace.dated_states import DatedStates
from oceanfs.workspace.local_tree_keeper import LocalTreeKeeper
from oceanfs.workspace.pins import Pins
from oceanfs.workspace.publisher import Publisher
from oceanfs.workspace.tentative_stack import TentativeStack
from oceanfs.workspace.timeline import Timeline
from oceanfs.workspace.view import FrontEnd, View
from oceanfs.workspace.volume_settings import SharedSettings

_KEY_BYTES = 256
"""A changed key costs about this much disk, in the journal and then in the tree."""


class Workspace:
    """The files as this device shows them: the working copy, with what publishes it and what keeps it current."""

    def __init__(
        self,
        identity: Identity,
        node_store: NodeStore,
        keyring: Keyring,
        ledger: Ledger,
        departures: DepartureNotices,
        peers: Peers,
        fetcher: Fetcher,
        foreground: Foreground,
        room_requests: RoomRequests,
        *,
        is_lazy: bool,
    ) -> None:
        self._identity, self._ledger, self._is_lazy, store = identity, ledger, is_lazy, node_store.store
        self.node_store, self.keyring, self.fetcher, self.foreground = node_store, keyring, fetcher, foreground
        changed = self.changed = Signal()
        """Fires when the working copy has something to publish, or changes in any other way than by a write."""
        self._departures, self._room_requests = departures, room_requests
        self.device_name = ledger.roster.name_of(identity.id)
        self._applier = Applier(ledger, node_store, fetcher.lost)
        self._stack = TentativeStack(ledger, self._applier)
        self.proposal = TentativeStack(ledger, self._applier, guarded=True)
        """What this device would commit. Unlike what it shows, that includes guarded updates."""
        self.timeline = Timeline(store, ledger, node_store)
        self.dated_states = DatedStates(ledger.chain, self.timeline)
        working = self.working = WorkingCopy(self._stack.trees()[0], self.device_name, InodeNumbers(), changed.fire)
        self.screen = Screen(store, working.layers, is_on=ledger.roster.is_shared)
        self.publisher = Publisher(identity, store, ledger, departures, peers, fetcher, working, self.timeline, changed)
        self.pins = Pins(store, fetcher, working, changed, is_lazy=is_lazy)
        prepare = self.pins.prepare if is_lazy else partial(fetch_coming_content, fetcher, working)
        self.view = View(ledger, peers, fetcher, working, self._stack, self.publisher, changed, prepare, self.screen)
        self.local_tree = LocalTreeKeeper(fetcher, working, self.view, changed)
        self.settings = SharedSettings(
            store, ledger, fetcher, working, self.publisher, self.device_name, lambda: self.may_write
        )
        self._audit = MergeAudit(identity.id, ledger, fetcher, self._applier, self._keep_as_snapshot)
        self.open_in_past: dict[int, Ref] = {}
        """For each handle on a file under `.snapshots`, the root of the state that it is in."""
        self.nested: dict[Ino, Workspace] = {}
        """The running folders that are shown in the places of these directories."""
        self._held: dict[object, Callable[[], Iterable[Ref]]] = {}

    def tasks(self) -> list[Task]:
        tasks: list[Task] = [self.publisher.run, self.view.keep_current, self.view.announce]
        return [*tasks, self.pins.run, self.local_tree.run, self._audit.run, self.settings.run]

    @property
    def may_write(self) -> bool:
        return self._departures.may_write

    @property
    def has_left(self) -> bool:
        """Whether this device has retired or was revoked, so that no voter answers it."""
        return self._departures.own_notice is not None

    def require_writable(self) -> None:
        """Raises EROFS on a reader. A role changes under a running mount, so the kernel cannot be left to refuse."""
        if not self.may_write:
            raise FsError(errno.EROFS)
        self.node_store.store.space.require_writable()

    def configure(self, ignores: Ignores, for_the_volume: Mapping[Setting, Sequence[str]]) -> None:
        self.working.names.ignores = ignores
        self.settings.carry_over(for_the_volume)

    def attach(self, front_end: FrontEnd, holder: InodeCache, *, shares_locks: bool) -> None:
        """Registers a front end that begins to serve programs. `holder` knows which inodes they refer to."""
        self.view.front_ends.append(front_end)
        self.working.files.inode_cache, self.working.names.shares_locks = holder, shares_locks

    def detach(self, front_end: FrontEnd) -> None:
        """Forgets a front end that has gone, and closes every handle that it had open."""
        self.view.front_ends.remove(front_end)
        self.working.names.shares_locks = False
        self.working.close_all()
        self.open_in_past.clear()

    @property
    def newest_version(self) -> int:
        return self._ledger.tip.number

    @property
    def device_names(self) -> list[str]:
        """The names of the volume's devices, and of those that have left."""
        return self._ledger.roster.all_names

    def needs_the_past(self) -> bool:
        """Whether this device shows anything that it could get only from a version before the newest."""
        layers = self.working.layers
        if not self._is_lazy:
            return self.node_store.store.has_gaps and self._lacks(layers.refs())
        is_behind = self.working.base.root != self._stack.trees()[0].root
        return is_behind or bool(self.pins.unheld_ignored()) or self._lacks(layers.orphans.draft.refs())

    def _lacks(self, refs: list[Ref]) -> bool:
        """Whether any of these is not whole. A damaged block does not count: no old version would bring it back."""
        store = self.node_store.store
        return any(not store.is_whole(name) and name not in store.catalog.damaged for name in map(name_in, refs))

    def uses_of_the_past(self, present: Vector) -> set[Hashable]:
        """Names whatever keeps blocks for programs here that the volume, as of that vector, may no longer have."""
        is_behind = bool(self.view.steps) or not self.publisher.seen.covers(present)
        working = self.working
        readers = *self.open_in_past.values(), *self._held, *[self.view] * is_behind
        return {*working.orphans(), *working.held_files, *readers}

    def trees_in_use(self) -> list[Ref]:
        trees = self.working.base, *self._stack.trees(), *self.proposal.trees(), *self.view.trees_in_use()
        return [tree.root for tree in trees]

    @contextmanager
    def holding(self, refs: Callable[[], Iterable[Ref]]) -> Iterator[None]:
        """Keeps what a command reads, or has written so far, from being collected. All else can still give way."""
        self._held[token := object()] = refs
        try:
            yield
        finally:
            del self._held[token]

    def refs_shown(self) -> list[Ref]:
        """Returns what programs and commands here may read: the present, and the past that they have open."""
        held = (ref for refs in self._held.values() for ref in refs() if ref)
        return [self.working.base.root, *self.working.refs(), *self.open_in_past.values(), *held]

    def roots_in_use(self) -> list[Bguid]:
        """Returns every root that memory refers to. It first seals buffers, and forgets cached merges."""
        self.publisher.publish()
        self.working.files.flush_all()
        self._applier.forget()
        refs = *self.refs_shown(), *self.trees_in_use()
        return [*map(name_in, refs), *self._audit.roots()]

    def require_room(self, size_bytes: int = 0, ino: Ino | None = None) -> None:
        """Raises RoomNeeded unless this much more, with all that was accepted before, is sure to fit the disk."""
        self.require_writable()
        if not self.node_store.store.space.has_room(self._with_waiting(size_bytes)):
            raise RoomNeeded(partial(self.make_room, size_bytes, ino))

    async def freeable_bytes(self) -> int:
        """Returns about how much history would give way to writes."""
        return 0 if self._room_requests.forecast is None else await self._room_requests.forecast()

    async def ask_for_room(self, size_bytes: int) -> bool:
        """Waits while history gives way, and returns whether this much more now fits."""
        return await self._room_requests.ask(partial(self._with_waiting, size_bytes))

    async def make_room(self, size_bytes: int, ino: Ino | None = None) -> None:
        """Waits until this much more fits in a file. If it cannot, this raises ENOSPC, and `status` says so.

        A file that is being saved over keeps its old content in the newest version. As a last resort the new content
        so far is published, as at an `fsync`, so that the old content becomes history and can give way.
        """
        space = self.node_store.store.space
        while not space.has_room(self._with_waiting(size_bytes)):
            if await self.ask_for_room(size_bytes):
                continue
            if ino is not None and ino in self.working.files.emptied_ns:
                await self.fetcher.retrying(self.working.finish, ino)
                self.working.operations += 1
            else:
                space.require(self._with_waiting(size_bytes))

    def _with_waiting(self, size_bytes: int) -> int:
        return (
            size_bytes + self.working.files.buffered_bytes + _KEY_BYTES * len(self.working.layers.shared.draft.edited)
        )

    def merge_mismatches(self) -> list[MergeMismatch]:
        """Returns what the audit has found. A finding lasts until its snapshot is deleted."""
        with suppress(MissingBlock, Malformed):
            shared = self.working.layers.shared
            return [found for found in self._audit.findings() if find_snapshot(shared, found.snapshot.encode())]
        return []

    def set_aside(self) -> dict[bytes, UnmergedWork]:
        """Returns the snapshots of work that could not be merged."""
        with suppress(MissingBlock, Malformed):
            return list_set_aside(self.working.layers.shared)
        return {}

    def unreadable_updates(self) -> list[Signed[Update]]:
        """Returns the tentative updates that wait for a device with a newer release."""
        return list((self._stack.waiting | self.proposal.waiting).values())

    async def until_upgrade_is_needed(self) -> None:
        """Returns once the view can go no further without a newer release."""
        await self.changed.until(lambda: self.view.is_stalled and self._stack.waiting)

    def present(self) -> PastState:
        """Publishes what was written, and returns what this device shows, less its ignored paths."""
        self.publisher.publish()
        tree = self.working.base
        is_committed = tree.root == self._stack.trees()[0].root
        return PastState(tree, max(time.time_ns(), 0), self.newest_version if is_committed else None)

    def state_at(self, when: str | None) -> PastState:
        if when is None:
            return self.present()
        if when.startswith("@"):
            self.publisher.publish()
        return self.timeline.find(when, self.working.layers.shared)

    def locate_in_past(self, path: bytes, when: str | None) -> tuple[Records, Ino]:
        """Finds what was at the path then. Failing that, it follows the file that is there now, or its directory."""
        past, present = Records(self.state_at(when).tree), self.working.layers.shared
        if (ino := past.find(path)) is None and (now := present.find(path)) is not None:
            ino = counterpart(present, past, now)
        if (ino := ino or past.find(place_in(past, present, path))) is None:
            self.refuse_ignored(path)
            raise NoSuchPath(path, when)
        return past, ino

    def refuse_ignored(self, path: bytes) -> None:
        if self.working.layers.is_only_local(path):
            raise OceanError(f"{quoted(path)} is ignored, so it is only in this mount; see `oceanfs-ctl ignore check`.")

    def create_snapshot(self, text: str, when: str | None = None) -> PastState:
        self.publisher.check_may_write()
        name, layers = check_snapshot_name(text), self.working.layers
        if find_snapshot(layers.shared, name) is not None:
            raise BadWhen(f"There is already a snapshot named {text!r}; delete it first, or choose another name.")
        past = self.state_at(when)
        if when is None or find_snapshot(layers.shared, os.fsencode(when)) is None:
            past = replace(past, purges=len(self._ledger.retained.purges.done))
        for nested in self.nested.values():
            nested._accompany(past, when)
        with layers.change():
            add_snapshot(layers.shared, name, past)
        return past

    def _accompany(self, outer: PastState, when: str | None) -> None:
        """Keeps this nested folder's state for as long as its parent's snapshot lasts."""
        name = companion_name(outer)
        with self.own_blocks():
            if find_snapshot(self.working.layers.shared, name.encode()) is None:
                if when is None:
                    self.create_snapshot(name)
                elif (found := self.state_beside(outer, when)) is not None:
                    self.create_snapshot(name, found[0])

    def state_beside(self, outer: PastState, when: str) -> tuple[str, PastState] | None:
        """Returns a WHEN and the state that this nested folder had at its parent's `when`, if it had content yet.

        A time is taken as it is, since the parent's state may be from long before it.
        """
        if not when.startswith("@"):
            name = companion_name(outer)
            when = name if find_snapshot(self.working.layers.shared, name.encode()) else moment_text(outer.time_ns)
        with suppress(BadWhen):
            if find_mark((past := self.state_at(when)).tree, self._ledger.tip.volume) is not None:
                return when, past
        return None

    @contextmanager
    def own_blocks(self) -> Iterator[None]:
        """Surrounds work for another folder, whose fetcher could not get the blocks that this one lacks."""
        try:
            yield
        except MissingBlock as missing:
            missing.fetch = missing.fetch or self.fetcher.fetch_missing
            raise

    def delete_snapshot(self, text: str) -> None:
        self.publisher.check_may_write()
        name, layers = os.fsencode(text), self.working.layers
        if (past := find_snapshot(layers.shared, name)) is None:
            raise BadWhen(f"There is no snapshot named {text!r}; see `oceanfs-ctl snapshot list`.")
        if self.nested and sum(each.time_ns == past.time_ns for each in list_snapshots(layers.shared).values()) == 1:
            for nested in self.nested.values():
                with nested.own_blocks(), suppress(BadWhen):
                    nested.delete_snapshot(companion_name(past))
        with layers.change():
            delete_snapshot(layers.shared, name)

    def _keep_as_snapshot(self, name: str, tree: Tree) -> None:
        with self.working.layers.change():
            add_snapshot(
                self.working.layers.shared,
                name.encode(),
                PastState(tree, max(time.time_ns(), 0), None, len(self._ledger.retained.purges.done)),
            )
        self.working.save()

    def republish(self, base: int, tip: Tip) -> tuple[list[Signed[Update]], list[OrphanedWork], list[RowChange]]:
        self.publisher.publish()
        self.keyring.follow(tip.roster)
        self._applier.forget()
        updates, orphans = republished(self._identity, self._ledger, self.node_store, base, tip)
        return updates, orphans, self.publisher.rows_to_start_over(tip, updates)
