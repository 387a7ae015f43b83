"""How one read of the library's finds its version and its blocks."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import ParamSpec, TypeVar

import trio

from oceanfs.api.library_results import Version
from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.tree import Tree
from oceanfs.commands.library.version_choice import TipMayBeStale, choose, time_of
from oceanfs.device import Device
from oceanfs.errors import NotAllowed, NotLocal, OceanError, TimedOut
from oceanfs.history.version import VersionRecord
from oceanfs.keys.signed import Signed
from oceanfs.runtime.tasks import first_of
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.records import Records
from oceanfs.volume.where import Missing, Where

P = ParamSpec("P")
T = TypeVar("T")

SHOW_S = 2


class Lookup:
    """Chooses one read's version, and waits for missing blocks or fails, as the read asked."""

    def __init__(self, device: Device, missing: Missing, timeout_s: float | None) -> None:
        """`timeout_s` is for each wait, so that a long read fails only by stalling."""
        try:
            self.workspace = device.require_workspace()
        except OceanError as refusal:
            raise NotAllowed(str(refusal)) from None
        self._device, self._chain = device, device.ledger.chain
        self.waits, self.is_partial = missing is Missing.WAIT, missing in (Missing.PARTIAL, Missing.PARTIAL_AND_FETCH)
        self.timeout_s = math.inf if timeout_s is None else max(timeout_s, 0)
        self.met_gap = False

    def tree(self, version: Signed[VersionRecord]) -> Tree:
        return Tree.opened(self.workspace.node_store, self._device.ledger.retained.root_of(version))

    async def get(self, operation: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        with suppress(MissingBlock):
            return operation(*args, **kwargs)
        if self.waits:
            with trio.move_on_after(self.timeout_s):
                while True:
                    with suppress(Unavailable):
                        return await self._device.fetcher.retrying(operation, *args, **kwargs)
                    await self._device.fetcher.wait_to_retry()
        self.met_gap = True
        raise NotLocal(str(Unavailable()))

    async def version(
        self, where: Where | None, has_all: Callable[[Records], bool] | None = None
    ) -> Signed[VersionRecord]:
        """Chooses the tip if there is no `where`. `has_all` says whether a version has the whole answer here."""
        if where is None:
            return self._chain.tip.version
        heartbeats = self._device.heartbeats
        now_ns, caught_up = heartbeats.now_ns(), False

        def attempt(has_all: Callable[[Records], bool] | None) -> Signed[VersionRecord]:
            is_local, retained = partial(self.is_local, has_all), self._device.ledger.retained
            return choose(self._chain, retained, where, is_local, now_ns, heartbeats.as_of_ns or 0, caught_up=caught_up)

        def is_answerable() -> bool:
            try:
                with suppress(OceanError):
                    attempt(None)
            except TipMayBeStale:
                return False
            return True

        async def ask(since_ns: int | None) -> None:
            nonlocal caught_up
            await (self._device.voter_poll.catch_up() if since_ns is None else heartbeats.refresh(since_ns))
            caught_up |= since_ns is None

        while True:
            try:
                return await self.get(attempt, has_all)
            except TipMayBeStale as behind:
                asking = partial(ask, behind.since_ns)
            if not self.waits:
                self.met_gap = True
                raise NotLocal("Only the voters can say which version that is; let the read wait for them.")
            with trio.move_on_after(self.timeout_s) as limit:
                await first_of(asking, partial(self._device.changed.until, is_answerable))
            if limit.cancelled_caught and not is_answerable():
                raise TimedOut(
                    f"After {self.timeout_s:g} s the voters have not said which version is the newest; see "
                    "`oceanfs-ctl status`."
                )

    def is_local(self, has_all: Callable[[Records], bool] | None, version: Signed[VersionRecord]) -> bool:
        if has_all is None or self._device.store.is_whole(self._device.ledger.retained.root_of(version).name):
            return True
        with suppress(MissingBlock):
            return has_all(Records(self.tree(version)))
        return False

    async def let_mount_follow(self) -> None:
        """Waits for the mount, where a client may look for a version next. A stuck mount delays it only briefly."""
        view = self.workspace.view
        if view.front_ends and not view.is_stalled:
            with trio.move_on_after(SHOW_S):
                await view.catch_up()


def version_result(device: Device, version: Signed[VersionRecord]) -> Version:
    return Version(version.body.number, version.id.hex(), time_of(device.ledger.chain, version, time.time_ns()))
