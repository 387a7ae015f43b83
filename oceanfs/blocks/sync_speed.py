"""Decides whether a sync is worth a thread. On a fast disk the trip there and back takes longer than the sync."""

SMALL_BYTES = 256 << 10
QUICK_S = 0.002
SLOW_S = 0.02
QUICK_RUN = 4


class SyncSpeed:
    """Predicts from recent syncs whether the next will be quick."""

    def __init__(self) -> None:
        self._owed = QUICK_RUN
        """How many more syncs must be quick before one may hold up the daemon."""

    def expects_quick(self, unsynced_bytes: int) -> bool:
        return not self._owed and unsynced_bytes <= SMALL_BYTES

    def note(self, took_s: float) -> None:
        if took_s <= QUICK_S:
            self._owed = max(self._owed - 1, 0)
        else:
            self._owed = max(self._owed, QUICK_RUN * (4 if took_s > SLOW_S else 1))
