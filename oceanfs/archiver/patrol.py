"""Keeps what is known of each site fresh, so that a target that has gone soon stops counting as a copy.

A listing shows everything, but it is slow, and a bucket charges for each page. So between two listings the patrol reads
one byte of the newest head, which shows that the target is there and still has the archive.
"""

import math
from collections.abc import Awaitable, Callable

import trio

from oceanfs.archive.bucket import BucketTarget
from oceanfs.archive.site import ArchiveSite
from oceanfs.archiver.inventory import Inventory
from oceanfs.archiver.repairer import Repairer
from oceanfs.runtime.signal import Signal

TICK_S = 0.25
PING_S, BUCKET_PING_S = 15.0, 120.0
"""How long a site may be silent before it is asked. A bucket gets at most 720 such reads a day."""
FIRST_RETRY_S, LAST_RETRY_S = 0.5, 60.0


class Patrol:
    """Lists each site every `pause_s`, or sooner while it is away, and pings it in between."""

    def __init__(self, inventory: Inventory, repairer: Repairer) -> None:
        self._inventory, self._repairer = inventory, repairer
        self.pause_s, self.surveyed = 600.0, Signal()
        self._surveyed_s: dict[ArchiveSite, float] = {}
        self._away_s: dict[ArchiveSite, float] = {}
        """For each site that did not answer, the pause before it is asked again."""

    async def run(self) -> None:
        """Pings go on during a listing, which may hang for minutes."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._whenever, self._is_survey_due, self._survey)
            nursery.start_soon(self._whenever, _is_ping_due, self._ping)

    async def _whenever(
        self, is_due: Callable[[ArchiveSite], bool], work: Callable[[ArchiveSite], Awaitable[None]]
    ) -> None:
        busy: set[ArchiveSite] = set()

        async def work_on(site: ArchiveSite) -> None:
            await work(site)
            busy.remove(site)

        async with trio.open_nursery() as nursery:
            while True:
                for site in self._repairer.group.all:
                    if site not in busy and is_due(site):
                        busy.add(site)
                        nursery.start_soon(work_on, site)
                await trio.sleep(TICK_S)

    def _is_survey_due(self, site: ArchiveSite) -> bool:
        pause_s = self.pause_s if site.answers else min(self._away_s.get(site, 0), self.pause_s)
        return trio.current_time() >= self._surveyed_s.get(site, -math.inf) + pause_s

    async def _survey(self, site: ArchiveSite) -> None:
        await self._repairer.survey(site)
        if site.answers:
            self._away_s.pop(site, None)
        else:
            self._away_s[site] = min(2 * self._away_s.get(site, FIRST_RETRY_S / 2), LAST_RETRY_S)
        self._surveyed_s[site] = trio.current_time()
        self.surveyed.fire()

    async def _ping(self, site: ArchiveSite) -> None:
        head = self._inventory.progress.head
        if not (site.holds(head) and await site.get(head, 0, 1)) and site.answers:
            await self._survey(site)


def _is_ping_due(site: ArchiveSite) -> bool:
    pause_s = BUCKET_PING_S if isinstance(site.target, BucketTarget) else PING_S
    return site.answers and (site.silent_s or 0) >= pause_s
