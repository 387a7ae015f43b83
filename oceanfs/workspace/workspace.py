"""The parts of a device that need the volume's key."""

import os
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from oceanfs.blocks.names import Bguid, MissingBlock, Ref, name_in
from oceanfs.blocks.store import RowChange
from oceanfs.btree.nodes import Forest
from oceanfs.btree.tree import Tree
from oceanfs.consensus.republishing import republished
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import OceanError
from oceanfs.history.orphan import Orphan
from oceanfs.history.update import Update
from oceanfs.history.version import Tip
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed
from oceanfs.ledger.keyring import Keyring
from oceanfs.merge.set_aside import list_set_aside
from oceanfs.parts import Replication
from oceanfs.transfer.subtree import NoSuchPath, shown
from oceanfs.volume.inode import Ino, InodeNumbers
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import Past, Unmerged, add_snapshot, delete_snapshot, find_snapshot
from oceanfs.volume.when import BadWhen, check_snapshot_name
from oceanfs.volume.working import WorkingCopy
from oceanfs.workspace.applying import Applier
from oceanfs.workspace.audit import MergeAudit, Mismerge
from oceanfs.workspace.databases import fetch_changed_databases
from oceanfs.workspace.ignoring import Ignoring
from oceanfs.workspace.pins import Pins
from oceanfs.workspace.proposer import Proposer
from oceanfs.workspace.publisher import Publisher
from oceanfs.workspace.stacking import Stack
from oceanfs.workspace.timeline import Timeline
from oceanfs.workspace.view import View
from oceanfs.workspace.volume_settings import SharedSettings

_KEY_BYTES = 256
"""About what a changed key costs, in the journal and then in the tree."""


class Workspace:
    def __init__(self, identity: Identity, parts: Replication, forest: Forest, keyring: Keyring) -> None:
        self._ledger, self.fetcher, self.foreground = parts.ledger, parts.fetcher, parts.foreground
        self._identity, self.keyring, self._signal = identity, keyring, parts.signal
        self.forest, secret = forest, forest.vault.secret
        self.may_write = parts.ledger.roster.may_write(identity.id) and parts.dismissal.motion is None
        self._applier = Applier(parts.ledger, forest, parts.fetcher.lost)
        self._stack = Stack(parts.ledger, forest, self._applier)
        self._proposal = Stack(parts.ledger, forest, self._applier, guarded=True)
        self.timeline = Timeline(parts.store, parts.ledger, self._stack)
        self.device_name = parts.ledger.roster.name_of(identity.id)
        self.working = WorkingCopy(self._stack.trees()[0], self.device_name, InodeNumbers(), parts.signal.fire)
        self.publisher = Publisher(identity, parts, self.working, self.timeline)
        self.view = View(parts, self.working, self._stack, self.publisher)
        self.ignoring = Ignoring(parts, self.working, self.view)
        self.settings = SharedSettings(parts, self.working, self.publisher, self.device_name)
        self._proposer = Proposer(identity, parts, self._proposal, secret)
        self._audit = MergeAudit(identity.id, parts, self._applier, self._keep_as_snapshot)
        parts.branches.republish = self._republish
        self.open_in_past: dict[int, Ref] = {}
        """For each handle on a file under `.snapshots`, the root of the state that it is in."""
        self.pins = Pins(parts, self.working)
        self.view.prepare = self.pins.prepare if parts.fill.is_lazy else self._fetch_databases
        parts.fill.needs_the_past = self._needs_the_past if parts.fill.is_lazy else self._shows_what_it_lacks

    def tasks(self) -> list[Callable[[], Awaitable[None]]]:
        tasks = [self.publisher.run, self.view.keep_current, self.view.announce, self.pins.run, self.ignoring.run]
        return [*tasks, self._proposer.run, self._audit.run, self.settings.run] if self.may_write else list(tasks)

    @property
    def newest_version(self) -> int:
        return self._ledger.tip.number

    @property
    def is_about_to_propose(self) -> bool:
        return self.may_write and self._proposer.is_needed()

    async def _fetch_databases(self, coming: Tree) -> None:
        await fetch_changed_databases(self.fetcher, self.working.base, coming)

    def _needs_the_past(self) -> bool:
        is_behind = self.working.base.root != self._stack.trees()[0].root
        return is_behind or bool(self.pins.unheld_ignored()) or self._lacks(self.working.layers.orphans.draft.refs())

    def _shows_what_it_lacks(self) -> bool:
        return self.forest.vault.store.has_gaps and self._lacks(self.working.layers.refs())

    def _lacks(self, refs: list[Ref]) -> bool:
        """A damaged block does not count: no old version would bring it back."""
        store = self.forest.vault.store
        return any(not store.is_whole(name) and name not in store.catalog.damaged for name in map(name_in, refs))

    def trees_in_use(self) -> list[Ref]:
        trees = self.working.base, *self._stack.trees(), *self._proposal.trees(), *self.view.unannounced()
        return [tree.root for tree in trees]

    def roots_in_use(self) -> list[Bguid]:
        """All that is reached from memory, once buffers are sealed and what cannot be listed is forgotten."""
        self.publisher.publish()
        self.working.files.settle_all()
        self._applier.forget()
        refs = *self.working.refs(), *self.trees_in_use(), *self.open_in_past.values()
        return [*map(name_in, refs), *self._audit.roots()]

    def require_room(self, size_bytes: int = 0) -> None:
        """Raises ENOSPC unless this much more, with all that was accepted before, is sure to fit the disk."""
        waiting_bytes = self.working.files.buffered_bytes + _KEY_BYTES * len(self.working.layers.shared.draft.edited)
        self.forest.vault.store.space.require(size_bytes + waiting_bytes)

    def mismerges(self) -> list[Mismerge]:
        """What the audit has found, until its snapshot is deleted."""
        with suppress(MissingBlock, Malformed):
            shared = self.working.layers.shared
            return [found for found in self._audit.findings() if find_snapshot(shared, found.snapshot.encode())]
        return []

    def set_aside(self) -> dict[bytes, Unmerged]:
        """The snapshots of work that could not be merged."""
        with suppress(MissingBlock, Malformed):
            return list_set_aside(self.working.layers.shared)
        return {}

    def unreadable_updates(self) -> list[Signed[Update]]:
        """The tentative updates that wait for a device with a newer release."""
        return list((self._stack.waiting | self._proposal.waiting).values())

    async def until_upgrade_is_needed(self) -> None:
        """Returns once the view can go no further without a newer release."""
        await self._signal.until(lambda: self.view.is_stalled and self._stack.waiting)

    def present(self) -> Past:
        """What this device shows, less its ignored paths."""
        self.publisher.publish()
        tree = self.working.base
        is_committed = tree.root == self._stack.trees()[0].root
        return Past(tree, max(time.time_ns(), 0), self.newest_version if is_committed else None)

    def state_at(self, when: str | None) -> Past:
        if when is None:
            return self.present()
        if when.startswith("@"):
            self.publisher.publish()
        return self.timeline.find(when, self.working.layers.shared)

    def locate_in_past(self, path: bytes, when: str | None) -> tuple[Records, Ino]:
        """What was at the path then; failing that, what is at it now, wherever it was then."""
        past = Records(self.state_at(when).tree)
        ino = past.find(path) or self.working.layers.shared.find(path)
        if ino is None or ino not in past:
            self.refuse_ignored(path)
            raise NoSuchPath(path, when)
        return past, ino

    def refuse_ignored(self, path: bytes) -> None:
        if self.working.layers.is_only_local(path):
            raise OceanError(f"{shown(path)} is ignored, so it is only in this mount; see `oceanfs-ctl ignore check`.")

    def create_snapshot(self, text: str, when: str | None = None) -> Past:
        self.publisher.check_may_write()
        name, layers = check_snapshot_name(text), self.working.layers
        if find_snapshot(layers.shared, name) is not None:
            raise BadWhen(f"There is already a snapshot named {text!r}; delete it first, or choose another name.")
        past = self.state_at(when)
        with layers.change():
            add_snapshot(layers.shared, name, past)
        return past

    def delete_snapshot(self, text: str) -> None:
        self.publisher.check_may_write()
        name, layers = os.fsencode(text), self.working.layers
        if find_snapshot(layers.shared, name) is None:
            raise BadWhen(f"There is no snapshot named {text!r}; see `oceanfs-ctl snapshot list`.")
        with layers.change():
            delete_snapshot(layers.shared, name)

    def _keep_as_snapshot(self, name: str, tree: Tree) -> None:
        with self.working.layers.change():
            add_snapshot(self.working.layers.shared, name.encode(), Past(tree, max(time.time_ns(), 0), None))
        self.working.save()

    def _republish(self, base: int, tip: Tip) -> tuple[list[Signed[Update]], list[Orphan], list[RowChange]]:
        self.publisher.publish()
        self.keyring.follow(tip.roster)
        self._applier.forget()
        updates, orphans = republished(self._identity, self._ledger, self.forest, base, tip)
        return updates, orphans, self.publisher.rows_to_start_over(tip, updates)
