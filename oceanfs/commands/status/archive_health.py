"""Reports the archive's state to callers that ask every few seconds, and so must cause no request to a target."""

from oceanfs.api.page import ArchiveHealth
from oceanfs.archive.objects import version_in
from oceanfs.archiver.archiver import Archiver
from oceanfs.runtime.remaining_work import yield_at_times


class ArchiveHealthCache:
    """Counts the archive's packs again only when the archiver's view of them has changed."""

    def __init__(self) -> None:
        self._counted: object = None
        self._spare, self._bytes = -1, 0

    async def read(self, archiver: Archiver) -> ArchiveHealth | None:
        """Returns None if this device has no archive."""
        repairer = archiver.repairer
        if (plan := archiver.inventory.plan) is None:
            return None
        group, head = repairer.group, repairer.head and repairer.head.body
        if (situation := (repairer.situation, head and head.id)) != self._counted:
            spare, size_bytes = sum(site.holds(head.name) for site in group.all) - 1 if head else -1, 0
            for count, pack in enumerate(head.packs if head else (), 1):
                await yield_at_times(count)
                spare, size_bytes = min(spare, group.spare(pack)), size_bytes + pack.size_bytes
            self._counted, self._spare, self._bytes = situation, spare, size_bytes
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
        )
