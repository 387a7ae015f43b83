"""A store in memory. As with the real log, a crash leaves all that was synced and a prefix of the rest."""

from collections.abc import Iterable
from random import Random
from typing import Any

from oceanfs.blocks.store import RowChange


class Disk:
    """The simulated device's own rows hold objects rather than bytes."""

    def __init__(self) -> None:
        self._rows: dict[bytes, Any] = {}
        self._undo: list[list[tuple[bytes, Any]]] = []

    def get(self, key: bytes) -> Any:
        return self._rows.get(key)

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterable[bytes]:
        found = (key for key, value in self._rows.items() if key.startswith(prefix) and value is not None)
        return iter(sorted(key for key in found if key >= prefix + start))

    def write(self, changes: Iterable[RowChange]) -> None:
        self._undo.append(undo := [])
        for change in changes:
            undo.append((change.key, self._rows.get(change.key)))
            self._rows[change.key] = change.value

    def sync_now(self) -> None:
        self._undo.clear()

    def lose_unsynced(self, random: Random) -> None:
        for _ in range(random.randint(0, len(self._undo))):
            self._rows.update(reversed(self._undo.pop()))
        self.sync_now()
