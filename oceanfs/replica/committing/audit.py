"""Checks how others have merged this device's updates. Voters do not: a keyless one could not."""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import trio

from oceanfs.blocks.names import Bguid, name_in
from oceanfs.blocks.table import Table
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.update import Update
from oceanfs.history.version import Version
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.replica.committing.stacking import Applier
from oceanfs.replica.fetching.fetcher import Unavailable
from oceanfs.replica.parts import Replication
from oceanfs.volume.likeness import are_alike

log = logging.getLogger(__name__)

MAX_WAITING = 1024


@dataclass(frozen=True, slots=True)
class Mismerge:
    version: int
    proposer: DeviceId
    snapshot: str
    """Keeps what this device had written."""


class MergeAudit:
    def __init__(
        self, own_id: DeviceId, parts: Replication, applier: Applier, keep: Callable[[str, Tree], None]
    ) -> None:
        self._own_id, self._parts, self._chain = own_id, parts, parts.ledger.chain
        self._applier, self._keep = applier, keep
        self._waiting: deque[tuple[Signed[Version], Signed[Update]]] = deque(maxlen=MAX_WAITING)
        self._table = Table(parts.store, "mismerge", Mismerge)
        parts.ledger.listeners.append(self._note)

    def latest(self) -> Mismerge | None:
        return self._table.get()

    def roots(self) -> list[Bguid]:
        return [root for _, update in self._waiting for root in update.body.roots]

    def _note(self, settled: list[tuple[Signed[Version], Signed[Update]]]) -> None:
        for version, update in settled:
            is_plain = len(version.body.applied) == 1 and not update.body.guard and update.body.repeats is None
            if is_plain and update.body.writer == self._own_id != version.body.proposer:
                self._waiting.append((version, update))

    async def run(self) -> None:
        while True:
            await self._parts.signal.until(lambda: self._waiting)
            try:
                await self._check(*self._waiting[0])
            except Unavailable:
                await self._parts.fetcher.await_better_chance()
                if self._parts.fetcher.lost:
                    self._waiting.popleft()
            else:
                self._waiting.popleft()

    async def _check(self, version: Signed[Version], update: Signed[Update]) -> None:
        number, chain, fetcher = version.body.number, self._chain, self._parts.fetcher

        def is_comparable() -> bool:
            """Blocks come out alike only under one secret, and only from the same inputs."""
            is_kept = chain.find(number) == version and self._parts.ledger.retained.is_kept(number - 1)
            return is_kept and chain.tip_at(number - 1).roster.key_epoch == chain.tip.roster.key_epoch

        if not is_comparable() or chain.was_repeated(update.id):
            return
        previous = self._applier.tree_at(chain.version(number - 1).body.root)
        with fetcher.keeping([name_in(previous.root)]):
            while (expected := self._applier.known_result(update, previous)) is None:
                await fetcher.retrying(self._applier.work_on, update, previous)
                await trio.lowlevel.checkpoint()
        is_right = name_in(expected.root) == version.body.root.name
        if not is_right and self._parts.ledger.retained.is_kept(number):
            with fetcher.keeping([name_in(expected.root), version.body.root.name]), suppress(Malformed):
                is_right = await fetcher.retrying(are_alike, expected, self._applier.tree_at(version.body.root))
        if not is_right and is_comparable():
            found = Mismerge(number, version.body.proposer, f"as-written-{update.id.hex()[:8]}")
            log.warning("version %d does not apply this device's update as it should", number)
            await fetcher.retrying(self._keep, found.snapshot, self._applier.tree_at(update.body.after))
            self._parts.store.write([self._table.put(b"", found)])
