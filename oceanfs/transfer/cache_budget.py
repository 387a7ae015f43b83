"""Tracks how much of its cache a lazy device has used."""

from oceanfs.blocks.store import Store

OVERSHOOT_SHARE = 1.25
"""Past this share of the limit, what programs read is no longer stored until room has been made."""


class CacheBudget:
    """The cache's limit, and an upper bound on its use. The evictor counts, and the fetcher keeps to the result."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.limit_bytes = 1 << 62
        self.note_count(store.catalog.stored_bytes(), 0)

    def configure(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes

    def note_count(self, cached_bytes: int, added_bytes: int) -> None:
        """Records that the cache held `cached_bytes` when the store's own counter stood at `added_bytes`."""
        self._counted_bytes, self._added_at_count = cached_bytes, added_bytes

    @property
    def cached_bytes(self) -> int:
        """An upper bound, since it counts as cache all that has been stored since the last count."""
        return self._counted_bytes + self._store.added_bytes - self._added_at_count

    @property
    def is_overdrawn(self) -> bool:
        return self.cached_bytes > OVERSHOOT_SHARE * self.limit_bytes
