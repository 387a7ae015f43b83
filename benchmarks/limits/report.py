"""Readings as Markdown tables, each held against its target."""

import math
from collections.abc import Iterator, Sequence
from statistics import median

from benchmarks.limits.cases import MIB, PAGE_BYTES, Case
from benchmarks.limits.meters import Timing
from benchmarks.tables import markdown

MOUNT_TARGET_S = 2
MEMORY_TARGET_BYTES = 512 * MIB
MIN_SAMPLES = 10

Row = list[str]


def table(cases: Sequence[Case]) -> str:
    """`cases` are of one kind, the smallest first."""
    heading = [cases[0].unit.capitalize(), *map(_size, cases), "Against the target"]
    return markdown(heading, *_mounts(cases), *_operations(cases), *_phases(cases), *_memory(cases))


def _mounts(cases: Sequence[Case]) -> Iterator[Row]:
    for label in sorted(cases[0].meter.readings.mounts, reverse=True):
        timings = [case.meter.readings.mounts[label] for case in cases]
        worst_s = max(timing.wall_s for each in timings for timing in each)
        verdict = _verdict(f"worst {worst_s:.2f} s", met=worst_s < MOUNT_TARGET_S)
        yield [f"mount {label}, s", *(_time(_median(each), 1) for each in timings), verdict]


def _operations(cases: Sequence[Case]) -> Iterator[Row]:
    allowed = _logarithm(cases[-1]) / _logarithm(cases[0])
    for label in cases[0].meter.readings.operations:
        medians = [_median(case.meter.readings.operations[label]) for case in cases]
        wall, cpu = medians[-1].wall_s / medians[0].wall_s, medians[-1].cpu_s / max(medians[0].cpu_s, 1e-6)
        verdict = _verdict(f"x{wall:.2f} ({cpu:.2f}), log x{allowed:.2f}", met=wall <= allowed)
        if min(len(case.meter.readings.operations[label]) for case in cases) < MIN_SAMPLES:
            verdict = "too few samples"
        yield [f"{label}, ms", *(_time(each, 1000) for each in medians), verdict]


def _phases(cases: Sequence[Case]) -> Iterator[Row]:
    readings = [case.meter.readings for case in cases]
    for label in readings[0].phases:
        yield [f"{label}, s", *(_time(each.phases[label], 1) for each in readings), ""]
    for label in readings[0].traffic_bytes:
        yield [f"network bytes: {label}", *(f"{each.traffic_bytes[label]:,}" for each in readings), ""]


def _memory(cases: Sequence[Case]) -> Iterator[Row]:
    for label in cases[0].meter.readings.peak_bytes:
        peaks = [case.meter.readings.peak_bytes[label] for case in cases]
        verdict = _verdict("", met=max(peaks) < MEMORY_TARGET_BYTES)
        yield [f"peak MiB: {label}", *(f"{peak / MIB:.0f}" for peak in peaks), verdict]


def _logarithm(case: Case) -> float:
    """Of a count of things, which for a file are its pages."""
    return math.log(max(case.size / PAGE_BYTES if _is_in_bytes(case) else case.size, 2))


def _is_in_bytes(case: Case) -> bool:
    return case.unit.startswith("bytes")


def _size(case: Case) -> str:
    return f"{case.size / (1 << 30):,.4g} GiB" if _is_in_bytes(case) else f"{case.size:,}"


def _median(timings: Sequence[Timing]) -> Timing:
    return Timing(median(each.wall_s for each in timings), median(each.cpu_s for each in timings))


def _time(timing: Timing, per_second: int) -> str:
    return f"{timing.wall_s * per_second:.2f} ({timing.cpu_s * per_second:.2f})"


def _verdict(figures: str, *, met: bool) -> str:
    return ("met" if met else "MISSED") + (f": {figures}" if figures else "")
