"""Defines what the two ways of giving back disk space have in common."""

from collections.abc import Collection, Iterable
from typing import Protocol

from oceanfs.blocks.names import Bguid
from oceanfs.consensus.elections import Elections
from oceanfs.ledger.ledger import Ledger
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.runtime.tasks import Pause
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.workspace.workspace import Workspace


class Reclaimer(Protocol):
    """Gives back disk space: the `Collector` of a full device, or the `Evictor` of a lazy one."""

    paused: Pause
    """Work that refers to blocks which no root leads to yet holds this, so that no sweep begins meanwhile."""
    gauge: ProgressGauge

    async def run(self) -> None:
        """Reclaims space whenever that is due."""

    async def collect(self, *, force: bool, replaced: Collection[Bguid] = ()) -> int:
        """Reclaims space now, and returns about how many bytes that freed.

        The `replaced` contents go too if only the newest version has them, and that may still give way.
        """

    def spared_versions(self) -> Iterable[int]:
        """Returns the versions whose blocks a collection would leave, if it began now."""

    def holding_back(self) -> list[str]:
        """Returns the names of the writers that may still need dropped history."""


def roots_in_progress(
    ledger: Ledger, fetcher: Fetcher, elections: Elections, workspace: Workspace | None
) -> list[Bguid]:
    """Returns the roots of all work that has not committed, and of all that is being fetched."""
    roots = [] if workspace is None else workspace.roots_in_use()
    roots += [
        *fetcher.protected_roots(),
        *ledger.pending.roots(),
        *ledger.orphans.roots(),
        *ledger.retained.roots_for_purges(),
    ]
    return roots + [root for candidate in elections.candidates.values() for root in candidate.roots]
