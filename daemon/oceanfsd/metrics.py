"""Collects the metrics for Prometheus. This is imported only while metrics are on. No label holds a path."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from oceanfs.api.page import ArchiveHealth
from oceanfs.api.status import Status
from oceanfs.commands.handlers import Context
from oceanfs.commands.nested_places import places_below
from oceanfs.commands.status.report import status_of
from oceanfs.filesystem.latency import BOUNDS_S, LATENCIES
from oceanfs.ledger.ledger import CommittedUpdates
from oceanfs.runtime.tasks import failing_tasks

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
COMMIT_BOUNDS_S = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 60, 600, 3600, 86_400)


class Metrics:
    """A Prometheus collector for one device."""

    def __init__(self, context: Context) -> None:
        self._context, self._device = context, context.device
        self._status: Status | None = None
        self._archives: list[tuple[ArchiveHealth | None, int]] = []
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._commits = Histogram(
            "oceanfs_commit_duration_seconds",
            "From this device's publishing an update to its hearing of the commit.",
            buckets=COMMIT_BOUNDS_S,
            registry=self._registry,
        )
        self._device.ledger.listeners.append(self._note_commit)
        LATENCIES.is_on = True

    def close(self) -> None:
        LATENCIES.is_on = False
        self._device.ledger.listeners.remove(self._note_commit)

    async def exposition(self) -> tuple[str, bytes]:
        """Returns the media type and the text of a scrape."""
        self._status = await status_of(self._context)
        self._archives = await _archives_in(self._context)
        return MEDIA_TYPE, generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        if (status := self._status) is None:
            return
        yield from _of_safety(status)
        yield from _of_device(status)
        yield from self._of_commits(status)
        yield from self._of_bytes(status)
        yield _of_mount()
        yield from _of_archives(self._archives)

    def _age_s(self, time_ns: int) -> float:
        return max(self._device.peers.time_ns(self._device.ledger.tip) - time_ns, 0) / 1e9

    def _note_commit(self, settled: CommittedUpdates) -> None:
        for _, update in settled:
            if update.body.writer == self._device.id:
                self._commits.observe(self._age_s(update.body.time_ns))

    def _of_commits(self, status: Status) -> Iterator[Metric]:
        oldest_ns = min((update.body.time_ns for update in self._device.ledger.pending), default=None)
        lag_s = 0 if oldest_ns is None else self._age_s(oldest_ns)
        pending = {"here": status.own_pending, "elsewhere": status.pending - status.own_pending}
        yield _gauge("commit_lag_seconds", "The age of the oldest update that has not committed, or 0.", lag_s)
        yield _gauges("pending_updates", "Updates that have not committed, by where they were made.", "origin", pending)
        yield _gauge("version", "The number of the newest committed version.", status.version)
        yield _gauge("version_copies", "Devices known to hold all of the newest version.", status.copies)
        yield _gauge("quorum", "1 if enough voters are in reach to commit.", status.quorum)
        yield _gauge("halted", "1 if the volume has forked, and nothing commits.", status.halted)
        yield _gauge("staleness_seconds", "Since a quorum said that this version was the newest.", status.stale_s)

    def _of_bytes(self, status: Status) -> Iterator[Metric]:
        store = self._device.store
        stored_bytes = store.catalog.stored_bytes()
        yield CounterMetricFamily("oceanfs_sent_bytes", "To other devices.", status.bytes_sent)
        yield CounterMetricFamily("oceanfs_received_bytes", "From other devices.", status.bytes_received)
        yield _gauge("stored_bytes", "The size of this device's packs.", stored_bytes)
        yield _gauge("disk_spare_bytes", "Room for new data, beyond the reserve.", max(store.space.spare_bytes, 0))
        yield _gauge("disk_full", "1 while new data is refused.", status.disk_full)
        yield _gauge("damaged_blocks", "Stored blocks that are damaged and not yet healed.", status.damaged_blocks)
        yield _gauge("cache_used_bytes", "A lazy device has at most this much to evict.", status.cached_bytes)
        yield _gauge("cache_limit_bytes", "A lazy device's cache_size.", status.cache_size_bytes)


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    """A gauge with no value has no sample."""
    return GaugeMetricFamily(f"oceanfs_{name}", meaning, value)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"oceanfs_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _of_safety(status: Status) -> Iterator[Metric]:
    kinds = [each.kind for each in status.cautions]
    yield _gauge("safe", "1 if losing any one disk would lose nothing.", status.safe)
    yield _gauges(
        "verdict", "Always 1. The kind is safe, or the gravest reason why not.", "kind", {status.verdict.kind: 1}
    )
    yield _gauge("sync_failed", "1 once this device's disk has failed a sync.", "sync_failed" in kinds)
    yield _gauges(
        "task_failures",
        "Failures in a row, of each task that keeps failing.",
        "task",
        {task.name: task.failures for task in failing_tasks()},
    )


def _of_device(status: Status) -> Iterator[Metric]:
    identity = GaugeMetricFamily("oceanfs_device_info", "Which device this is.", labels=["device", "role", "volume"])
    identity.add_metric([status.device, status.role, status.volume], 1)
    connected = sum(member.connected for member in status.members)
    members = {"connected": connected, "away": len(status.members) - connected}
    weights = {member.name: member.weight for member in status.members if member.weight}
    voters = {member.name: member.connected for member in status.members if member.weight}
    yield identity
    yield _gauges("members", "The volume's devices, with this one.", "state", members)
    yield _gauges("voter_weight_ratio", "Each voter's share of the weight.", "voter", weights)
    yield _gauges("voter_connected", "1 for each voter in reach.", "voter", voters)
    yield _gauge("mounted", "1 if the volume is mounted.", status.mountpoint is not None)
    yield _gauge("offline", "1 after `oceanfs-ctl offline`.", status.offline)
    yield _gauge(
        "conflicts",
        "Conflicts that nobody has resolved.",
        status.conflicts + sum(each.conflicts for each in status.shared),
    )
    yield _gauge("warnings", "How many `oceanfs-ctl status` gives.", len(status.warnings))


def _of_mount() -> Metric:
    family = HistogramMetricFamily(
        "oceanfs_fuse_request_duration_seconds", "From a handler's start to its answer.", labels=["operation"]
    )
    bounds = [*map(str, BOUNDS_S), "+Inf"]
    for operation, histogram in sorted(LATENCIES.by_operation.items()):
        buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
        family.add_metric([operation.strip("_")], buckets, histogram.total_s)
    return family


async def _archives_in(context: Context) -> list[tuple[ArchiveHealth | None, int]]:
    """Returns the archive and the newest version of the folder, and then of each shared directory."""
    found = list[tuple[ArchiveHealth | None, int]]()
    for each in (context, *(place.context for place in places_below(context) if place.is_shown)):
        health = None if each is None else await each.device.census.archive_health.read(each.device.archiver)
        found.append((health, 0 if each is None else each.device.ledger.tip.number))
    return found


def _of_archives(archives: list[tuple[ArchiveHealth | None, int]]) -> Iterator[Metric]:
    if (own := archives[0][0]) is None:
        return
    known = [health for health, _ in archives if health is not None]
    is_whole = len(known) == len(archives) and all(each.recoverable for each in known)
    behind = sum(
        max(newest - (-1 if not each or each.version is None else each.version), 0) for each, newest in archives
    )
    targets = {"reachable": own.reachable, "away": own.targets - own.reachable}
    spare, lacking = min(each.can_lose for each in known) * is_whole, sum(each.lacking_blocks for each in known)
    yield _gauge("archive_recoverable", "1 if the targets that answer can rebuild the volume.", is_whole)
    yield _gauge("archive_spare_targets", "Any this many more targets may be lost.", spare)
    yield _gauge("archive_needed_targets", "How many it takes to rebuild.", own.need)
    yield _gauges("archive_targets", "As each last answered.", "state", targets)
    yield _gauge("archive_lag_versions", "Committed versions that are not archived yet.", behind)
    yield _gauge("archive_failing", "1 if a target or the last round failed.", any(each.is_failing for each in known))
    yield _gauge("archive_bytes", "The archive's size before coding.", sum(each.bytes for each in known))
    yield _gauge("archive_lacking_blocks", "Damaged before they could be archived.", lacking)
