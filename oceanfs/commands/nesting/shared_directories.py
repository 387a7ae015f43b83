"""Keeps what one device shows in the place of each shared directory right, and runs each directory's move."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import trio

from oceanfs.api.status import Caution
from oceanfs.blocks.names import MissingBlock
from oceanfs.commands.handlers import Context
from oceanfs.commands.nesting.move import DirectoryMove, switches
from oceanfs.filesystem.shown_folder import ShownFolder
from oceanfs.history.roster import Aguid, NestedFolder
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import first_of
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.inode import Ino
from oceanfs.volume.nesting_marks import emptying_of, has_switched


class SharedDirectories:
    """The shared directories of one folder. On a device with no key there is nothing to do."""

    def __init__(self, context: Context) -> None:
        self._context, self._device, self._shown = context, context.device, context.mount.shown
        self.moves: dict[Aguid, DirectoryMove] = {}
        self._scopes: dict[Aguid, trio.CancelScope] = {}
        self.changed = Signal()

    async def run(self) -> None:
        signals = self._device.ledger.changed | self._context.nested.changed | self.changed
        try:
            async with trio.open_nursery() as nursery:
                while self._shown is not None:
                    situation = self._situation()
                    self._start_moves(nursery)
                    await self.place_all()
                    await signals.until_changed(self._situation, situation)
                await trio.sleep_forever()
        finally:
            self.moves, self._scopes = {}, {}

    async def place_all(self) -> None:
        """Must have run before the folder is mounted, or programs would see the hidden copies."""
        if self._shown is not None and self._device.ledger.roster.nested:
            with suppress(Unavailable):
                await self._device.fetcher.retrying(self._place_all, self._shown)

    async def catch_up(self) -> None:
        """Waits until each shared directory shows all that this folder's newest version has for it."""
        signals = self._device.ledger.changed | self.changed
        for volume in [each.volume for each in self._device.ledger.roster.nested] if self._shown else ():
            while True:
                await signals.until(partial(self._is_current, volume))
                if (move := self.moves.get(volume)) is not None:
                    await first_of(move.catch_up, partial(signals.until, partial(self._is_replaced, move)))
                if self.moves.get(volume) is move:
                    break

    def _is_replaced(self, move: DirectoryMove) -> bool:
        return self.moves.get(move.folder.volume) is not move

    def _is_current(self, volume: Aguid) -> bool:
        folder, move = self._device.ledger.roster.nested_folder(volume), self.moves.get(volume)
        return folder is None or (folder.ended if move is None else move.folder == folder)

    def path_of(self, folder: NestedFolder) -> str | None:
        """Returns where the directory is, or None if it has been deleted."""
        path = None if self._shown is None else self._shown.path_of(Ino(folder.directory))
        return None if path is None else os.fsdecode(path)

    def covers(self, folder: NestedFolder) -> bool:
        """Whether programs and commands here find the directory's content in the nested folder."""
        with suppress(MissingBlock):
            return self._shown is not None and self._belongs_in_place(self._shown, folder)
        return not folder.ended

    def cautions(self) -> Iterator[Caution]:
        for move in self.moves.values():
            yield from move.cautions(f"/{self.path_of(move.folder) or ''}")

    def _running(self, folder: NestedFolder) -> Context | None:
        nested = self._context.nested.running.get(folder.volume)
        return None if nested is None or nested.mount.shown is None else nested

    def _situation(self) -> object:
        """A directory that is not switched yet has to be looked at again after each commit, which may empty it."""
        ledger = self._device.ledger
        running = [id(self._running(each)) for each in ledger.roster.nested]
        waiting = (each for each in ledger.roster.nested if not each.ended)
        is_waiting = any(each.volume not in self.moves or not self._is_placed(each) for each in waiting)
        return ledger.roster.nested, running, is_waiting and ledger.tip.number

    def _is_placed(self, folder: NestedFolder) -> bool:
        nested = self._running(folder)
        return nested is not None and nested.mount.shown is not None and nested.mount.shown.outer is not None

    def _start_moves(self, nursery: trio.Nursery) -> None:
        wanted = {each.volume: (each, self._running(each)) for each in self._device.ledger.roster.nested}
        for volume, move in list(self.moves.items()):
            folder, nested = wanted.get(volume, (None, None))
            if folder != move.folder or nested is not move.nested:
                del self.moves[volume]
                self._scopes.pop(volume).cancel()
        for volume, (folder, nested) in wanted.items():
            if nested is not None and volume not in self.moves:
                move = self.moves[volume] = DirectoryMove(self._context, nested, folder, self._switch)
                nursery.start_soon(_run_in, self._scopes.setdefault(volume, trio.CancelScope()), move)
        self.changed.fire()

    def _switch(self) -> None:
        assert self._shown is not None
        self._place_all(self._shown, is_switch=True)
        self.changed.fire()

    def _place_all(self, shown: ShownFolder, *, is_switch: bool = False) -> None:
        """A directory that was shared twice shows the earlier volume until this device has switched back from that."""
        wanted: dict[Ino, ShownFolder | None] = {}
        for folder in self._device.ledger.roster.nested:
            if self._belongs_in_place(shown, folder):
                nested = self._running(folder)
                is_ready = nested is not None and folder.volume in switches(nested.device)
                wanted.setdefault(Ino(folder.directory), nested.mount.shown if nested and is_ready else None)
        for directory in shown.nested.keys() - wanted.keys():
            shown.take_back(directory)
        for directory, nested_shown in wanted.items():
            shown.place(directory, nested_shown, is_switch=is_switch)

    def _belongs_in_place(self, shown: ShownFolder, folder: NestedFolder) -> bool:
        """Whether the parent's own content of the directory is no longer to be shown here."""
        working, nested = shown.workspace.working, self._running(folder)
        if folder.volume in switches(self._device):
            return False
        if nested is not None and folder.volume in switches(nested.device):
            return True
        if nested is None and has_switched(working.layers.shared, folder.volume, self._device.id):
            return self._context.state.nested(folder.volume).has_volume or not folder.ended
        return not folder.ended and bool(emptying_of(working.base, folder.volume))


async def _run_in(scope: trio.CancelScope, move: DirectoryMove) -> None:
    with scope:
        await move.run()
