"""Runs the workloads on OceanFS and on each other filesystem in turn."""

import shutil
import sqlite3
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.speed import rivals
from benchmarks.speed.report import DAEMONS_CPU, DISK, FLOOR, GLUSTERFS, MOOSEFS, OCEANFS, Check, Row, Table
from benchmarks.speed.steps import VOTERS, cpu_of, replicate, timed
from benchmarks.speed.workloads import Step, Workloads, forget_pages
from testkit.devices import Device

TITLE = "Workload, s"
REPLICATED, STRICT = "OceanFS, on all three", "OceanFS, strict"
RIVALS_TARGET, FLOOR_TARGET = 0.7, 1.3
STRICT_SCALE = 0.05


class _Comparison:
    """Collects the time of each workload on each filesystem."""

    def __init__(self, bench: Bench) -> None:
        self.workloads = Workloads(bench)
        self._samples = {step: defaultdict(list) for step in self.workloads.steps}

    def enter(self, name: str, root: Path, devices: Sequence[Device] = ()) -> None:
        """Runs the steps back to back, so OceanFS replicates each during the next."""
        place = Path(tempfile.mkdtemp(dir=root))
        for step, samples in self._samples.items():
            if step.is_cold:
                forget_pages(place)
            before_s = cpu_of(*devices)
            samples[name].append(timed(step.run, place))
            if devices:
                samples[DAEMONS_CPU].append(cpu_of(*devices) - before_s)
        self._clear(place, devices)

    def enter_replicated(self, devices: Sequence[Device]) -> None:
        place = Path(tempfile.mkdtemp(dir=devices[0].root))
        for step, samples in self._samples.items():
            if step.writes:
                samples[REPLICATED].append(timed(step.run, place) + timed(replicate, *devices))
        self._clear(place, devices)

    def rows(self, *columns: str) -> list[Row]:
        return [
            Row(step.label, {column: samples[column] for column in columns})
            for step, samples in self._samples.items()
            if all(column in samples for column in columns)
        ]

    def _clear(self, place: Path, devices: Sequence[Device]) -> None:
        shutil.rmtree(place)
        replicate(*devices)  # or the next in turn would pay for it
        self.workloads.renew()


def measure(bench: Bench) -> Iterator[Table]:
    comparison, home = _Comparison(bench), bench.directory
    (disk := home / "disk").mkdir()
    others = {MOOSEFS: rivals.moosefs(home)[0], GLUSTERFS: rivals.glusterfs(home)[0], FLOOR: rivals.floor(home)}
    with bench.fleet() as fleet:
        devices = fleet.mounted(*VOTERS)
        for _ in range(bench.rounds):
            comparison.enter(OCEANFS, devices[0].root, devices)
            comparison.enter_replicated(devices)
            for name, root in (*others.items(), (DISK, disk)):
                comparison.enter(name, root)
        rows = comparison.rows(OCEANFS, *others, DISK, DAEMONS_CPU)
        yield Table(TITLE, [*map(_with_targets, rows, comparison.workloads.steps)])
        rows = comparison.rows(REPLICATED, MOOSEFS, GLUSTERFS)
        yield Table("Until three disks hold it, s", [_beating_rivals(row, REPLICATED, 1) for row in rows])


def measure_strict(bench: Bench) -> Iterator[Table]:
    """One round, with no target. Each new name and each `close` waits for a commit, so the sizes are smaller."""
    workloads, rows = Workloads(replace(bench, scale=bench.scale * STRICT_SCALE)), list[Row]()
    with bench.fleet() as fleet:
        ann, *_ = fleet.mounted(*VOTERS)
        ann.client.unmount()
        roots = {STRICT: ann.mount(strict=True).root, GLUSTERFS: rivals.glusterfs(bench.directory)[0]}
        for step in workloads.steps:
            rows.append(row := Row(step.label, {}))
            for name, root in roots.items():
                if step.is_cold:
                    forget_pages(root)
                try:
                    row.samples[name] = [timed(step.run, root)]
                except (OSError, sqlite3.Error) as error:
                    row.checks.append(Check(f"{name}: {error}", 0, limit=0))
            if not row.checks:
                row.samples["Ratio"] = [row[STRICT] / row[GLUSTERFS]]
        yield Table("On a strict mount, s", rows)


def _with_targets(row: Row, step: Step) -> Row:
    """The bare filesystem syncs nothing, so for a step that is mostly syncs the disk's own time is added to it."""
    floor_s = row[FLOOR] + row[DISK] * step.is_mostly_syncs
    target = f"÷ {FLOOR} (with the disk, for SQLite), under {FLOOR_TARGET}"
    return _beating_rivals(row, OCEANFS, RIVALS_TARGET).under(FLOOR_TARGET, row[OCEANFS] / floor_s, target)


def _beating_rivals(row: Row, own: str, limit: float) -> Row:
    return row.ratio_under(limit, MOOSEFS, own).ratio_under(limit, GLUSTERFS, own)
