"""Reports the archive's state to callers that ask every few seconds, and so must cause no request to a target."""

from collections import Counter
from urllib.parse import urlsplit

from oceanfs.api.archive import ArchiveTarget
from oceanfs.api.page import ArchiveHealth
from oceanfs.archive.objects import version_in
from oceanfs.archive.site import ArchiveSite
from oceanfs.archiver.archiver import Archiver
from oceanfs.archiver.repairer import Repairer
from oceanfs.runtime.remaining_work import yield_at_times


class ArchiveHealthCache:
    """Counts the archive's packs again only when the archiver's view of them has changed."""

    def __init__(self) -> None:
        self._counted: object = None
        self._spare, self._bytes = -1, 0
        self._complete: set[ArchiveSite] = set()
        self._site_bytes: dict[ArchiveSite, int] = {}

    async def read(self, archiver: Archiver) -> ArchiveHealth | None:
        """Returns None if this device has no archive."""
        repairer = archiver.repairer
        if (plan := archiver.inventory.plan) is None:
            return None
        group, head = repairer.group, repairer.head and repairer.head.body
        if (situation := (repairer.situation, [site.writes for site in group.all], head and head.id)) != self._counted:
            self._spare, self._complete = await repairer.spare_targets(), await _complete_sites(repairer)
            self._site_bytes = {site: site.size_bytes for site in group.all}
            self._counted, self._bytes = situation, sum(pack.size_bytes for pack in head.packs) if head else 0
        return ArchiveHealth(
            need=plan.need,
            targets=len(group.sites),
            reachable=sum(site.answers for site in group.sites),
            version=head.version if head else version_in(archiver.inventory.progress.head),
            recoverable=self._spare >= 0,
            can_lose=max(self._spare, 0),
            bytes=self._bytes,
            lacking_blocks=head.lacking_blocks if head else 0,
            is_failing=archiver.problem is not None or bool(archiver.troubled),
            each_target=tuple(
                ArchiveTarget(
                    name=site.name,
                    reachable=site.answers,
                    complete=site.answers and site in self._complete,
                    leaving=site in repairer.group.leaving,
                    bytes=self._site_bytes.get(site, 0),
                    problem=site.problem,
                    silent_s=site.silent_s,
                    path=where.name if where.device is None and where.name.startswith("/") else None,
                    host=urlsplit(where.endpoint).hostname,
                    device=None if where.device is None else where.device.hex(),
                )
                for where, site in archiver.sites.items()
            ),
        )


async def _complete_sites(repairer: Repairer) -> set[ArchiveSite]:
    """Returns the sites that have the newest head, and a sound fragment of each of its packs."""
    if repairer.head is None:
        return set()
    group, head, held = repairer.group, repairer.head.body, Counter[ArchiveSite]()
    for count, pack in enumerate(head.packs, 1):
        await yield_at_times(count)
        held.update(group.placed(pack).keys())
    return {site for site in group.all if site.holds(head.name) and held[site] == len(head.packs)}
