"""Foretells how much a sweep would free."""

from collections import Counter

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.packs import offset_of, pack_of
from oceanfs.blocks.store import Store
from oceanfs.blocks.sweep import KEPT_IF_LIVE


class FreeableBytes:
    """What a sweep would free if it kept only the blocks named so far. It takes rows of state for garbage."""

    def __init__(self, store: Store) -> None:
        self._catalog = store.catalog
        self._sizes = {number: offset_of(end) for number, end in store.catalog.pack_ends().items()}
        self._live = Counter[int]()
        self.total = sum(self._sizes.values())

    def keep(self, name: Bguid) -> None:
        if (place := self._catalog.place(name)) is not None and (pack := pack_of(place.position)) in self._sizes:
            self.total -= self._in_pack(pack)
            self._live[pack] += place.size_bytes
            self.total += self._in_pack(pack)

    def _in_pack(self, pack: int) -> int:
        size_bytes, live_bytes = self._sizes[pack], self._live[pack]
        return size_bytes - live_bytes if live_bytes < KEPT_IF_LIVE * size_bytes else 0
