"""Reads and changes the settings of the whole volume, and carries over those that this device's own file has."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.ledger.ledger import Ledger
from oceanfs.runtime.signal import Signal
from oceanfs.transfer.fetcher import RETRY_S, Fetcher, Unavailable
from oceanfs.volume.settings import Setting, owners_of, read_setting, write_setting
from oceanfs.volume.working import WorkingCopy
from oceanfs.workspace.publisher import Publisher


class SharedSettings:
    """The settings that every device must agree on, which are records in the volume's own tree."""

    def __init__(
        self,
        store: Store,
        ledger: Ledger,
        fetcher: Fetcher,
        working: WorkingCopy,
        publisher: Publisher,
        device: str,
        may_write: Callable[[], bool],
    ) -> None:
        self._store, self._ledger, self._fetcher, self._working = store, ledger, fetcher, working
        self._publisher, self._device, self._may_write = publisher, device, may_write
        self._changed = Signal()
        self._carried = Table(store, "carried", tuple[str, ...])
        """What this device's settings file had when it was last carried over."""
        self._waiting: Mapping[Setting, Sequence[str]] = {}

    def read(self, setting: Setting) -> tuple[str, ...]:
        return read_setting(self._working.layers.shared, setting)

    def write(self, setting: Setting, texts: Sequence[str]) -> None:
        self._publisher.check_may_write()
        with self._working.layers.change():
            write_setting(self._working.layers.shared, setting, texts)
        self._publisher.publish()

    def carry_over(self, own: Mapping[Setting, Sequence[str]]) -> None:
        """Adds to the volume what this device's file has gained, and removes what it has lost. Others' values stay.

        It is done at once if this device is a writer and has the blocks, and otherwise as soon as that is so.
        """
        self._waiting = own
        with suppress(MissingBlock):
            self._carry()
        self._changed.fire()

    async def run(self) -> None:
        while True:
            await (self._changed | self._ledger.changed).until(lambda: self._waiting and self._may_write())
            try:
                await self._fetcher.retrying(self._carry)
            except Unavailable:
                await trio.sleep(RETRY_S)

    def _carry(self) -> None:
        if not self._may_write():
            return
        for setting, texts in self._waiting.items():
            earlier = self._carried.get(setting.encode()) or ()
            if tuple(texts) == earlier:
                continue
            with self._working.layers.change():
                self._change(setting, earlier, texts)
            self._publisher.publish()
            self._store.write([self._carried.put(setting.encode(), tuple(texts))])
        self._waiting = {}

    def _change(self, setting: Setting, earlier: Sequence[str], texts: Sequence[str]) -> None:
        shared = self._working.layers.shared
        if setting is Setting.RESOLVED:
            for departed in owners_of(shared, setting) - {member.name for member in self._ledger.roster.members}:
                write_setting(shared, setting, (), departed)
            write_setting(shared, setting, texts, self._device)
            return
        present = self.read(setting)
        kept = [text for text in present if text not in earlier]
        write_setting(shared, setting, [*kept, *(text for text in texts if text in present or text not in earlier)])
