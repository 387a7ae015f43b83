"""Switches one device from showing a directory in one volume to showing it in the other, under running programs.

The switch waits until all that was written here has been carried, and until no program is in the middle of something
that could not follow it. The ignored files, which no carrier sees, move in the same step.
"""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress

import trio

from oceanfs.blocks.names import MissingBlock, Ref
from oceanfs.commands.nesting.block_copy import copy_blocks, copy_blocks_now
from oceanfs.commands.nesting.carrier import Carrier
from oceanfs.commands.nesting.handover import pass_on_trust
from oceanfs.filesystem.shown_folder import ShownFolder
from oceanfs.volume.beneath import remove_beneath
from oceanfs.volume.ignored_entries import directories_with_local_entries
from oceanfs.volume.inode import MAX_NAME_BYTES, Ino, Link
from oceanfs.volume.layers import Layers, is_local
from oceanfs.volume.units.kinds import unit_opened_at

FIRST_PATIENCE_S, LAST_PATIENCE_S = 1, 60
"""If the directory does not stop changing for this long, its programs are made to wait while the last is carried."""
PAUSE_S = 3
BUSY_S = 1
"""A program that has held the switch up for this long is reported."""
POLL_S = 0.5
"""Nothing reports that a program has closed a file or ended."""


class Switch:
    """One device's move from a carrier's source to its target."""

    def __init__(self, carrier: Carrier, shown: ShownFolder) -> None:
        """`shown` is the source."""
        self._carrier, self._shown = carrier, shown
        self._from, self._to = carrier.source.require_workspace(), carrier.target.require_workspace()
        self._old, self._new = self._from.working.layers, self._to.working.layers
        self._busy_since: tuple[str | None, float] = None, 0.0
        self.busy_path: str | None = None
        """The file or repository, from the directory, whose program the switch is waiting for."""

    async def make(self, show: Callable[[], None], on_busy: Callable[[], None]) -> None:
        """Calls `show`, which changes what programs see and records that, in the one step that moves ignored files."""
        signals = self._carrier.source.changed | self._carrier.target.changed
        if not self._carrier.folder.ended and (
            top := await self._from.fetcher.retrying(self._carrier.source_top, self._old.shared)
        ):
            await pass_on_trust(self._from, top, self._to)
        patience_s = FIRST_PATIENCE_S
        due_s = trio.current_time() + patience_s
        while True:
            firings = signals.firings
            with self._carrier.target.collector.paused(), ExitStack() as pause:
                await copy_blocks(await self._from.fetcher.retrying(self._ignored_refs), self._from, self._to)
                is_carried = await self._is_all_carried()
                if not is_carried and trio.current_time() >= due_s and await self._may_pause():
                    pause.enter_context(self._shown.paused())
                    is_carried = await self._carry_own_work()
                    patience_s = min(2 * patience_s, LAST_PATIENCE_S)
                    due_s = trio.current_time() + patience_s
                if (busy := self._busy(is_carried=is_carried)) is None and is_carried:
                    moved = self._move_ignored()
                    show()
                    break
            self._note_busy(busy, on_busy)
            await trio.sleep(POLL_S / 10)
            await signals.until_changed(lambda: signals.firings, firings, trio.current_time() + POLL_S)
        await self._carrier.target.store.sync()
        with self._old.change():
            for link in moved:
                if (ino := self._old.local.entry(*link)) is not None and not self._has_open_files(ino):
                    remove_beneath(self._old.local, ino)
                    self._old.local.remove(ino, link)

    async def _is_all_carried(self) -> bool:
        """If it returns true, it has not yielded since it found that. So too for `_carry_own_work`."""
        carrier, retrying = self._carrier, self._from.fetcher.retrying
        if not await carrier.has_carried(shown := (await retrying(self._from.present)).tree):
            return False
        latest = (await retrying(self._from.present)).tree
        return not await carrier.differ(shown, latest) and self._from.present().tree.root == latest.root

    async def _may_pause(self) -> bool:
        carrier = self._carrier
        has_begun = await self._to.fetcher.retrying(carrier.mark) is not None
        return (
            has_begun and carrier.source.can_commit and carrier.target.can_commit and not self._busy(is_carried=False)
        )

    async def _carry_own_work(self) -> bool:
        """What other devices write in the old volume meanwhile shows a moment later."""
        carrier = self._carrier
        with trio.move_on_after(PAUSE_S):
            await self._from.fetcher.retrying(self._from.publisher.publish)
            last = self._from.publisher.last_update
            await carrier.source.require_strict_calls().flush()
            if self._to.may_write:
                await carrier.carry()
            await carrier.catch_up()
            self._from.publisher.publish()
            return last == self._from.publisher.last_update
        return False

    def _note_busy(self, path: str | None, on_busy: Callable[[], None]) -> None:
        if path != self._busy_since[0]:
            self._busy_since = path, trio.current_time()
        if (lasting := path if trio.current_time() >= self._busy_since[1] + BUSY_S else None) != self.busy_path:
            self.busy_path = lasting
            on_busy()

    def _busy(self, *, is_carried: bool) -> str | None:
        """Returns the path of something that a program is using, and could not go on using after the switch."""
        files = self._from.working.files
        files.in_progress.end_commands()
        for command in files.in_progress.commands:
            if (path := self._path_of(command.unit.top)) is not None:
                return os.fsdecode(path) or "."
        for ino in self._shown.locks_by_path:
            if (path := self._path_of(ino)) is not None:
                return os.fsdecode(path)
        for ino, access in files.open.items():
            if (path := self._path_of(ino)) is None:
                continue
            link = self._old.tree_of(ino).first_link(ino)
            unit = link and unit_opened_at(self._old.shared, link)
            is_held = self._shown.is_locked(ino) or (unit is not None and unit.is_kept_while_open)
            is_written = access.writing and not is_local(ino)
            is_unlike = is_written and (files.in_progress.is_writing(ino) or (is_carried and self._differs(ino, path)))
            if is_held or is_unlike:
                return os.fsdecode(path)
        return None

    def _differs(self, ino: Ino, path: bytes) -> bool:
        top = self._carrier.target_top(self._new.shared)
        twin = top and self._new.find(path, top)
        self._from.working.files.flush(ino)
        return twin is None or not self._new.inode(twin).reads_like(self._old.inode(ino))

    def _path_of(self, ino: Ino) -> bytes | None:
        """Returns an inode's path from the directory, or None if it is elsewhere."""
        top, names = self._carrier.source_top(self._old.shared), list[bytes]()
        if ino == top:
            return b""
        for link in self._old.ancestry(ino):
            names.append(link.name)
            if link.parent == top:
                return b"/".join(reversed(names))
        return None

    def _ignored(self) -> list[tuple[Link, bytes]]:
        """Lists the ignored entries of the shared directories beneath the top, each with its directory's path."""
        paths = ((ino, self._path_of(ino)) for ino in directories_with_local_entries(self._old))
        entries = self._old.local.entries
        return [(Link(ino, name), path) for ino, path in paths if path is not None for name, _ in entries(ino)]

    def _ignored_refs(self) -> list[Ref]:
        self._from.working.files.flush_named()
        local, refs = self._old.local, list[Ref]()
        for link, _ in self._ignored():
            for ino, _ in local.subtree(local.entry(*link) or link.parent, link):
                refs += [local[ino].content.ref, *local.xattr_refs(ino)]
        return list(filter(None, refs))

    def _move_ignored(self) -> list[Link]:
        """Copies the ignored entries to the target, and logs that. Returns those that the source can then let go."""
        old, new, top = self._old, self._new, self._carrier.target_top(self._new.shared)
        if top is None:
            return []
        copy_blocks_now(self._ignored_refs(), self._from, self._to)
        ignored = self._ignored()
        with new.change():
            for link, path in ignored:
                _copy_entry(old, link, new, *_place_for(new, top, path, link.name))
        self._to.working.save()
        return [link for link, _ in ignored]

    def _has_open_files(self, top: Ino) -> bool:
        is_open = self._from.working.files.open.__contains__
        return any(is_open(ino) for ino, _ in self._old.local.subtree(top, Link(top, b"")))


def _place_for(layers: Layers, top: Ino, path: bytes, name: bytes) -> tuple[Ino, bytes]:
    """An entry whose directory is gone from the target goes to the top, named after its old path."""
    with suppress(MissingBlock):
        if (directory := layers.shared.find(path, top)) is not None and layers.shared[directory].is_directory:
            return directory, name
    return top, (path.replace(b"/", b"-") + b"-" + name)[-MAX_NAME_BYTES:]


def _copy_entry(old: Layers, link: Link, new: Layers, directory: Ino, name: bytes) -> None:
    """Replaces what a switch that was cut short may have left there."""
    if (left := new.local.entry(directory, name)) is not None:
        remove_beneath(new.local, left)
        new.local.remove(left, Link(directory, name))
    for ino, place in old.local.subtree(old.local.entry(*link) or link.parent, link):
        if ino not in new.local:
            new.local.copy_inode(ino, old.local, ino)
        new.link(ino, Link(directory, name) if place == link else place, None)
