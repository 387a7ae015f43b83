"""Keeps pinned paths whole on a lazy device. A pin is on a file or directory, so it follows renames and saves."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial

import trio

from oceanfs.blocks.names import Bguid, name_in
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.btree.tree import Tree
from oceanfs.errors import OceanError
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.transfer.subtree import NoSuchPath, blocks_of, quoted, visit_below
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.volume.working import WorkingCopy

PREPARE_S = 5
"""How long a new version waits for its pinned files before it is shown regardless."""


@dataclass(frozen=True, slots=True)
class _Pin:
    lineage: int
    path: bytes
    """Where the pinned inode was last seen. If that is deleted, whatever takes this path is pinned instead."""


class Pins:
    """This device's pins, and the task that fetches the content below them."""

    def __init__(self, store: Store, fetcher: Fetcher, working: WorkingCopy, changed: Signal, *, is_lazy: bool) -> None:
        self._store, self._fetcher, self._working, self._changed = store, fetcher, working, changed
        self._is_lazy = is_lazy
        self._table = Table(store, "pins", tuple[_Pin, ...])
        self._pins = self._table.get() or ()
        self._covered: Tree | None = None
        """A tree whose pinned files are all here."""
        self._held: tuple[int, ...] = ()
        self.revision = 0

    def tops(self, records: Records) -> set[Ino]:
        return {ino for pin in self._pins if (ino := _top(pin, records)) is not None}

    def hold(self, lineages: Iterable[int]) -> None:
        """Sets the subtrees that are held for other devices. They are never evicted, but the caller fetches them."""
        self._held = tuple(lineages)
        self.recheck()

    def held(self, records: Records) -> set[Ino]:
        return {ino for lineage in self._held if (ino := records.current_of(Ino(lineage))) is not None}

    def paths(self) -> list[bytes]:
        records = self._working.layers.shared
        return sorted(map(records.path_of, self.tops(records)))

    def covering(self, records: Records, ino: Ino, tops: set[Ino]) -> Ino | None:
        """Returns the one of `tops` that is this inode or is above it, if there is one."""
        parents = [link.parent for link in records.links(ino)]
        above = [ino, *parents, *(link.parent for parent in parents for link in records.ancestry(parent))]
        return next((each for each in above if each in tops), None)

    def add(self, path: bytes) -> None:
        records = self._working.layers.shared
        if (ino := records.find(path)) is None:
            raise NoSuchPath(path, None)
        if ino not in self.tops(records):
            self._save((*self._pins, _Pin(records.lineage_of(ino), path)))
            self.recheck()

    def remove(self, path: bytes) -> None:
        """Removes the pin on this path, and any pins below it."""
        records, top = self._working.layers.shared, self._working.layers.shared.find(path)

        def is_below(pin: _Pin) -> bool:
            ino = _top(pin, records)
            return pin.path == path if ino is None else top is not None and bool(self.covering(records, ino, {top}))

        if top is not None and (above := self.covering(records, top, self.tops(records) - {top})):
            if top not in self.tops(records):
                raise OceanError(f"{quoted(path)} is pinned as part of {quoted(records.path_of(above))}; unpin that.")
        elif not any(map(is_below, self._pins)):
            raise OceanError(f"{quoted(path)} is not pinned; `oceanfs-ctl pin` lists what is.")
        self._save(tuple(pin for pin in self._pins if not is_below(pin)))
        self.recheck()

    def recheck(self) -> None:
        self._covered, self.revision = None, self.revision + 1
        self._changed.fire()

    @property
    def are_here(self) -> bool:
        is_covered = not self._pins or (self._covered is not None and self._covered.root == self._working.base.root)
        return is_covered and not self.unheld_ignored()

    def unheld_ignored(self) -> list[Bguid]:
        """Returns the local tree's root if blocks below it are absent, as after a rename to an ignored path."""
        root = self._working.layers.local.draft.base.root  # It is in no version, so no other device will keep it.
        return [name_in(root)] if root and self._is_lazy and name_in(root) in self._store.catalog.incomplete else []

    async def run(self) -> None:
        while True:
            await self._changed.until(lambda: not self.are_here)
            tree, revision = self._working.base, self.revision
            try:
                await self._fetcher.make_whole(self.unheld_ignored())
                await self.visit(self._covered, tree, self._fetcher.make_whole)
                await self._fetcher.retrying(self._follow)
            except Unavailable:
                self._covered = None
                await self._fetcher.wait_to_retry()
            else:
                self._covered = tree if revision == self.revision else None
                self._changed.fire()

    async def prepare(self, tree: Tree) -> None:
        """Fetches pinned files before `tree` is shown, so that a device which goes offline keeps readable ones."""
        if self._pins and tree.root != self._working.base.root:
            with trio.move_on_after(PREPARE_S):
                await self.visit(self._working.base, tree, partial(self._fetcher.make_whole, urgent=True))

    async def visit(
        self, old: Tree | None, new: Tree, use: Callable[[list[Bguid]], Awaitable[None]], *, with_held: bool = False
    ) -> None:
        """Passes to `use` the content roots of all that is pinned in `new` and was not in `old`."""

        def tops_in(records: Records) -> set[Ino]:
            return self.tops(records) | (self.held(records) if with_held else set())

        records, fetcher = Records(new), self._fetcher
        tops = await fetcher.retrying(tops_in, records)
        for top in tops if old is None else tops - await fetcher.retrying(tops_in, Records(old)):
            await visit_below(records, top, fetcher, use)
        if old is None or not tops:
            return

        def pinned_in(changes: list[InodeChange]) -> list[InodeChange]:
            arrived = [each for each in changes if each.new and (each.content_changed or each.linked or each.xattrs)]
            return [each for each in arrived if self.covering(records, each.ino, tops)]

        async def take(changes: list[InodeChange]) -> None:
            pinned = await fetcher.retrying(pinned_in, changes)
            await use(await fetcher.retrying(blocks_of, records, [each.ino for each in pinned]))
            for moved in (each for each in pinned if each.old and each.old.is_directory and each.linked):
                await visit_below(records, moved.ino, fetcher, use)

        await visit_changes(old, new, fetcher, take)

    def _follow(self) -> None:
        records = self._working.layers.shared
        found = [(pin, _top(pin, records)) for pin in self._pins]
        pins = tuple(pin if ino is None else _Pin(records.lineage_of(ino), records.path_of(ino)) for pin, ino in found)
        if pins != self._pins:
            self._save(pins)

    def _save(self, pins: tuple[_Pin, ...]) -> None:
        self._store.write([self._table.put(b"", pins)])
        self._pins = pins


def _top(pin: _Pin, records: Records) -> Ino | None:
    return records.current_of(Ino(pin.lineage)) or records.find(pin.path)
