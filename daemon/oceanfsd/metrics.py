"""Collects the metrics for Prometheus. This is imported only while metrics are on. No label holds a path."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from oceanfs.api.page import ArchiveHealth
from oceanfs.api.status import Status
from oceanfs.commands.daemon_mount import DaemonMount
from oceanfs.commands.status.report import status_of
from oceanfs.device import Device
from oceanfs.filesystem.latency import BOUNDS_S, LATENCIES
from oceanfs.ledger.ledger import CommittedUpdates
from oceanfs.runtime.tasks import failing_tasks

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
COMMIT_BOUNDS_S = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 60, 600, 3600, 86_400)


class Metrics:
    """A Prometheus collector for one device."""

    def __init__(self, device: Device, daemon_mount: DaemonMount) -> None:
        self._device, self._daemon_mount = device, daemon_mount
        self._status: Status | None = None
        self._archive: ArchiveHealth | None = None
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._commits = Histogram(
            "oceanfs_commit_duration_seconds",
            "From this device's publishing an update to its hearing of the commit.",
            buckets=COMMIT_BOUNDS_S,
            registry=self._registry,
        )
        device.ledger.listeners.append(self._note_commit)
        LATENCIES.is_on = True

    def close(self) -> None:
        LATENCIES.is_on = False
        self._device.ledger.listeners.remove(self._note_commit)

    async def exposition(self) -> tuple[str, bytes]:
        """Returns the media type and the text of a scrape."""
        device = self._device
        self._status = await status_of(device, self._daemon_mount)
        self._archive = await device.census.archive_health.read(device.archiver)
        return MEDIA_TYPE, generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        if (status := self._status) is None:
            return
        yield from _of_safety(status)
        yield from _of_device(status)
        yield from self._of_commits(status)
        yield from self._of_bytes(status)
        yield _of_mount()
        if self._archive is not None:
            yield from _of_archive(self._archive, status.version)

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
    yield _gauge("conflicts", "Conflicts that nobody has resolved.", status.conflicts)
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


def _of_archive(health: ArchiveHealth, newest: int) -> Iterator[Metric]:
    behind = newest + 1 if health.version is None else max(newest - health.version, 0)
    targets = {"reachable": health.reachable, "away": health.targets - health.reachable}
    yield _gauge("archive_recoverable", "1 if the targets that answer can rebuild the volume.", health.recoverable)
    yield _gauge("archive_spare_targets", "Any this many more targets may be lost.", health.can_lose)
    yield _gauge("archive_needed_targets", "How many it takes to rebuild.", health.need)
    yield _gauges("archive_targets", "As each last answered.", "state", targets)
    yield _gauge("archive_lag_versions", "Committed versions that are not archived yet.", behind)
    yield _gauge("archive_failing", "1 if a target or the last round failed.", health.is_failing)
    yield _gauge("archive_bytes", "The archive's size before coding.", health.bytes)
    yield _gauge("archive_lacking_blocks", "Damaged before they could be archived.", health.lacking_blocks)
