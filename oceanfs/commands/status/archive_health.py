"""Reports the archive's state to callers that ask every few seconds, and so must cause no request to a target."""

from oceanfs.api.page import ArchiveHealth
from oceanfs.archive.objects import version_in
from oceanfs.archiver.archiver import Archiver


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
            self._spare = await repairer.spare_targets()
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
        )
