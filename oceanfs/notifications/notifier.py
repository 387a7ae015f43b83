"""Finds what is worth a notification, and shows each thing once.

What has been shown is stored for as long as it lasts. What no desktop has taken is tried again, and so appears after
the next login if it is still so.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TypeVar

import trio
from blake3 import blake3

from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.policy import DAY_S, SECOND_NS
from oceanfs.history.safeguard import Loss, Safeguard
from oceanfs.ledger.ledger import Ledger
from oceanfs.merge.conflicts import OpenConflict, open_conflicts
from oceanfs.notifications import notices
from oceanfs.notifications.desktop import Desktop, DesktopNotice
from oceanfs.notifications.exposure import Exposure, ExposureWatch
from oceanfs.runtime.signal import Signal
from oceanfs.volume.inode import Link
from oceanfs.volume.records import Records
from oceanfs.workspace.resolver_runner import ResolverRunner
from oceanfs.workspace.workspace import Workspace

T = TypeVar("T")

QUIET_S = 2
"""A burst of changes gives one notification, and a conflict with half of a save goes away by itself."""
TIME_SHARE = 1 / 50
RETRY_S = 120
CHECK_S = 300
"""The pause between two counts of the copies, and before the first, so that the other devices can answer."""


class Notifier:
    """Notifies of new conflicts, of mass changes, and of work that has been on one disk for a day."""

    def __init__(
        self,
        store: Store,
        ledger: Ledger,
        workspace: Workspace,
        resolvers: ResolverRunner | None,
        exposure: ExposureWatch,
    ) -> None:
        self._store, self._ledger, self._workspace = store, ledger, workspace
        self._resolvers, self._exposure = resolvers, exposure
        self._desktop: Desktop | None = None
        self._origin: Callable[[], notices.NoticeOrigin | None] = lambda: None
        self._configured = Signal()
        self._retry_at_s = -math.inf

    def configure(
        self, desktop: Desktop | None, origin: Callable[[], notices.NoticeOrigin | None] = lambda: None
    ) -> None:
        """With no desktop it does no work at all. `origin` says where a nested folder is at the moment."""
        self._desktop, self._origin = desktop, origin
        self._configured.fire()

    async def watch_changes(self) -> None:
        changed = self._ledger.changed | self._workspace.changed
        while True:
            await self._configured.until(lambda: self._desktop)
            await trio.sleep(QUIET_S)
            began_s, situation, conflicts = trio.current_time(), self._situation(), self._conflicts()
            rest_s = (trio.current_time() - began_s) / TIME_SHARE
            await self._tell_of_mass_changes()
            if conflicts is not None:
                await self._tell("conflict", _by_place(conflicts), notices.of_conflicts)
            await trio.sleep(min(rest_s, RETRY_S))
            await changed.until_changed(self._situation, situation, trio.current_time() + RETRY_S)

    async def watch_copies(self) -> None:
        while True:
            await self._configured.until(lambda: self._desktop)
            await trio.sleep(CHECK_S)
            origin = self._origin()
            found = None if origin and origin.is_covered else await self._exposure.check()
            is_old = found is not None and time.time_ns() - found.since_ns >= DAY_S * SECOND_NS
            present = {found.since_ns.to_bytes(8): found} if found and is_old else {}
            await self._tell("exposure", present, self._of_exposure)

    def _situation(self) -> object:
        return self._workspace.working.base.root, self._ledger.retained.local.safeguards, self._is_resolving

    @property
    def _is_resolving(self) -> bool:
        return self._resolvers is not None and self._resolvers.has_resolving_to_do

    def _conflicts(self) -> list[OpenConflict] | None:
        """Returns None if they cannot be told now. A conflict that a resolver may yet settle is no news."""
        with suppress(MissingBlock, Malformed):
            return None if self._is_resolving else open_conflicts(Records(self._workspace.working.base))
        return None

    async def _tell_of_mass_changes(self) -> None:
        def describe(new: list[Safeguard]) -> DesktopNotice:
            first = min(new, key=lambda each: each.number)
            return notices.of_mass_change(self._ledger.roster.name_of(first.device), first.number)

        losses = (each for each in self._ledger.retained.local.safeguards if each.loss is Loss.MASS_CHANGE)
        await self._tell("loss", {each.number.to_bytes(8): each for each in losses}, describe)

    def _of_exposure(self, new: list[Exposure]) -> DesktopNotice:
        tip = self._ledger.tip
        return notices.of_exposure(is_committed=new[0].version <= tip.number, has_company=len(tip.roster.members) > 1)

    async def _tell(self, kind: str, present: Mapping[bytes, T], describe: Callable[[list[T]], DesktopNotice]) -> None:
        """Shows one notification for all of a kind that is new, and forgets what is no longer so."""
        table = Table(self._store, f"notified-{kind}", bool)
        told = set(table.keys_from())
        if over := told - present.keys():
            self._store.write([table.delete(key) for key in over])
        new = [key for key in present if key not in told]
        if not new or self._desktop is None or trio.current_time() < self._retry_at_s:
            return
        if await self._desktop.show(notices.from_origin(describe([present[key] for key in new]), self._origin())):
            with self._store.space.collecting():  # or a full disk would have it shown again and again
                self._store.write([table.put(key, True) for key in new])
        else:
            self._retry_at_s = trio.current_time() + RETRY_S


def _by_place(conflicts: list[OpenConflict]) -> dict[bytes, OpenConflict]:
    """Knows a conflict by the contested name, since which side is the copy may change as the updates commit."""
    counts, found = Counter[Link](), dict[bytes, OpenConflict]()
    for each in conflicts:
        counts[each.link] += 1
        found[blake3(b"%d/%d/%s" % (counts[each.link], *each.link)).digest(16)] = each
    return found
