"""Reads a version that many others have followed, and the same files in the present."""

from collections import defaultdict
from collections.abc import Iterator

from benchmarks.bench import Bench
from benchmarks.speed.report import Row, Table
from benchmarks.speed.steps import VOTERS, replicate, timed
from benchmarks.speed.workloads import Workloads

LATER_VERSIONS = 500
PAST, PRESENT = "In `.snapshots`", "The present"
TARGET = 1.5


def measure(bench: Bench) -> Iterator[Table]:
    workloads, later = Workloads(bench), bench.scaled(LATER_VERSIONS)
    reads = {
        "Read the large file": workloads.read_large,
        "`stat` the source files": workloads.stat_sources,
        "Read the source files": workloads.read_sources,
    }
    rows = {label: Row(label, defaultdict(list)) for label in reads}
    with bench.fleet() as fleet:
        ann, *_ = devices = fleet.mounted(*VOTERS)
        workloads.write_large(ann.root)
        workloads.untar(ann.root)
        old, sources = ann.sync(), sorted((ann.root / "sources").rglob("*.py"))
        for turn in range(later):
            sources[turn * len(sources) // later].touch()  # so that the two versions share few inodes' nodes
            newest = ann.sync()
        replicate(*devices)
        for _ in range(bench.rounds):
            for column, place in ((PAST, ann.root / ".snapshots" / str(old)), (PRESENT, ann.root)):
                ann.restart()  # which empties its caches and the mount's
                for label, read in reads.items():
                    rows[label].samples[column].append(timed(read, place))
        checked = [Row(row.label, dict(row.samples)).ratio_under(TARGET, PRESENT, PAST) for row in rows.values()]
        yield Table(f"Under {newest - old:,} later versions, s", checked)
