"""A sweep that also copies what is not worth copying, for when what was dropped should leave no trace."""

from contextlib import suppress

from oceanfs.blocks.rows import IndexDamaged
from oceanfs.blocks.sweep import Sweep

MAX_ERASED_BYTES = 256 << 20
"""Nearly every pack has some garbage, and a full disk cannot wait for a large volume to be copied whole."""


class ErasingSweep(Sweep):
    async def run(self) -> int:
        """The newest packs first, since that is where a secret that was just saved is."""
        store, freed_bytes, left_bytes = self._store, await super().run(), MAX_ERASED_BYTES
        if self._ends:
            with store.index_at_risk(self):
                for number in sorted(self._ends, reverse=True):
                    left_bytes -= self._ends[number] & 0xFFFFFFFF
                    if left_bytes >= 0 and store.space.spare_bytes > 0 and await self._evacuate(self._ends[number]):
                        del self._ends[number]
                await store.checkpoint()
                await store.checkpoint()
        with suppress(OSError, IndexDamaged):  # the index is as good as it was
            store.index.compact()
        return freed_bytes
