"""Everyday commands on a tree of source files, on OceanFS and on the plain disk."""

import shutil
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks import file_trees
from benchmarks.bench import Bench
from benchmarks.speed.report import DISK, OCEANFS, Row, Table
from benchmarks.speed.steps import PATIENCE_S, VOTERS, replicate, timed
from benchmarks.speed.workloads import Workloads
from testkit.devices import Argument, Device, run

COPY, CLONE, STATUS, GREP = "`cp -a` of the tree", "`git clone` of it", "`git status`, warm", "`grep -r`, warm"
TARGETS = {COPY: 3, CLONE: 3, STATUS: 1.5, GREP: 1.5}
WARM_REPEATS = 5
RACY_S = 1.1
"""Git reads a file again until its index has been written in a later second than the file."""


def measure(bench: Bench) -> Iterator[Table]:
    workloads, samples = Workloads(bench), {label: defaultdict(list) for label in TARGETS}
    (disk := bench.directory / "disk").mkdir()
    with bench.fleet() as fleet:
        devices = fleet.mounted(*VOTERS)
        for _ in range(bench.rounds):
            for name, root in ((OCEANFS, devices[0].root), (DISK, disk)):
                for label, took_s in _turn(bench, workloads, root, devices):
                    samples[label][name].append(took_s)
    rows = [Row(label, dict(samples[label])).ratio_under(limit, DISK) for label, limit in TARGETS.items()]
    yield Table("Beside the plain disk, s", rows)


def _turn(bench: Bench, workloads: Workloads, root: Path, devices: list[Device]) -> Iterator[tuple[str, float]]:
    """Each copy has new content, and each command starts with nothing left to replicate."""
    for label, copy in ((COPY, root / "copy"), (CLONE, clone := root / "clone")):
        with bench.place() as place:
            workloads.renew()
            workloads.untar(place)
            expected = file_trees.contents_of(source := place / "sources")
            if label == CLONE:
                workloads.commit(place)
            # A clone by path would only link the objects, on the plain disk.
            command = ("git", "clone", "--quiet", source.as_uri()) if label == CLONE else ("cp", "-a", source)
            yield label, timed(_run, *command, copy)
            assert expected.items() <= file_trees.contents_of(copy).items(), f"{copy} differs from its source"
            replicate(*devices)
    time.sleep(RACY_S)
    status = "git", "-C", clone, "status", "--porcelain"
    grep = "grep", "--recursive", "--count", "--exclude-dir=.git", "import", clone
    for label, command in ((STATUS, status), (GREP, grep)):
        assert bool(_run(*command)) == (label == GREP), command
        replicate(*devices)
        yield label, median(timed(_run, *command) for _ in range(WARM_REPEATS))
    shutil.rmtree(root / "copy")
    shutil.rmtree(clone)
    replicate(*devices)


def _run(*command: Argument) -> str:
    return run(*command, timeout=PATIENCE_S).stdout
