"""A store in memory. As with the real log, a crash leaves all that was synced and a prefix of the rest."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import RowChange
from testkit.simulation.elections.witness import Witness
from testkit.simulation.tasks import sleep
from testkit.simulation.world import Host

BLOCK = b"block/"


class Disk:
    """Stands in for `Store`. A root and all the blocks below it are one row."""

    rebuilds = 0
    host: Host
    longest_sync_s: float

    def __init__(self, witness: Witness) -> None:
        self.witness = witness
        """It is shown each write, in order, once no crash can undo that write."""
        self._rows: dict[bytes, Any] = {}
        self._unsynced: deque[tuple[Sequence[RowChange], list[tuple[bytes, Any]]]] = deque()
        """Each write, with the values that it replaced."""
        self.packs, self.durable = self, 0
        """As in the real store, `packs.durable` and `packs.end` are positions in the log. Here they count writes."""

    @property
    def end(self) -> int:
        return self.durable + len(self._unsynced)

    def mount(self, host: Host, longest_sync_s: float) -> None:
        """Loses some of the writes that the host's last process did not sync."""
        self.host, self.longest_sync_s, self.witness.listener = host, longest_sync_s, None
        for _ in range(host.world.random.randint(0, len(self._unsynced))):
            self._rows.update(self._unsynced.pop()[1])
        self.flush()

    def get(self, key: bytes) -> Any:
        return self._rows.get(key)

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        first, rows = prefix + start, self._rows
        return iter(sorted([key for key in rows if key.startswith(prefix) and key >= first and rows[key] is not None]))

    def write(self, changes: Iterable[RowChange]) -> None:
        changes, rows = list(changes), self._rows
        self._unsynced.append((changes, [(change.key, rows.get(change.key)) for change in changes]))
        for change in changes:
            rows[change.key] = change.value

    def is_whole(self, root: Bguid) -> bool:
        return self._rows.get(BLOCK + root) is not None

    def add_blocks(self, roots: Iterable[Bguid]) -> None:
        self.write(RowChange(BLOCK + root, True) for root in roots)

    async def sync(self) -> None:
        """Half of all syncs let other tasks run, and do not cover what those write."""
        end, random = self.end, self.host.world.random
        self.host.may_crash("before a sync")
        if random.random() < 0.5:
            await sleep(random.random() * self.longest_sync_s)
            self.host.may_crash("during a sync")
        self.flush(end)
        self.host.may_crash("after a sync")

    def sync_now(self) -> None:
        self.host.may_crash("before a sync")
        self.flush()
        self.host.may_crash("after a sync")

    def flush(self, end: int | None = None) -> None:
        while self.durable < (self.end if end is None else end):
            self.durable += 1
            self.witness.see(self._unsynced.popleft()[0])
