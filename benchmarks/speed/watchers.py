"""How soon is a watcher told of another device's change, and what does telling it of a large checkout cost?"""

import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

from benchmarks.bench import Bench
from benchmarks.file_trees import path_of
from benchmarks.machine import cpu_s, pid_of
from benchmarks.speed.report import OCEANFS, Row, Table
from benchmarks.speed.steps import replicate, timed
from testkit.devices import Device, apart
from testkit.watching import Watcher, helper_of, inotifywait, watching

CHANGES, TARGET_MS = 20, 100
POLL_S, PAUSE_S = 0.001, (0.03, 0.37)
CHECKOUT_FILES = 100_000
NOBODY, ELSEWHERE, WATCHED = "Nobody watches", "A watch elsewhere", "All is watched"


def measure(bench: Bench) -> Iterator[Table]:
    with bench.fleet() as fleet:
        ann, bob = fleet.mounted("ann", "bob")
        yield _delays(ann, bob, bench.scaled(CHANGES, least=3))
        yield _checkouts(ann, bob, bench.scaled(CHECKOUT_FILES, least=100), bench.rounds)


def _delays(ann: Device, bob: Device, changes: int) -> Table:
    here, there = ann.root, bob.root
    cases: dict[str, tuple[Callable[[str], object], Callable[[str], object], str]] = {
        "Create": (lambda n: (here / n).write_text("1"), lambda n: (there / n).exists(), "CREATE {}"),
        "Write": (lambda n: (here / n).write_text("22"), lambda n: (there / n).stat().st_size == 2, "MODIFY {}"),
        "Rename": (lambda n: (here / n).rename(here / f"{n}b"), lambda n: (there / f"{n}b").exists(), "MOVED_TO {}b"),
        "Delete": (lambda n: (here / f"{n}b").unlink(), lambda n: not (there / f"{n}b").exists(), "DELETE {}b"),
    }
    samples_ms = {label: list[float]() for label in cases}
    with watching(inotifywait(there), there) as watcher:
        for name in map(str, range(changes)):
            for label, (change, is_readable, event) in cases.items():
                change(name)
                while not is_readable(name):
                    time.sleep(POLL_S)
                samples_ms[label].append(timed(watcher.until, event.format(name)) * 1000)
                time.sleep(random.uniform(*PAUSE_S))
    rows = [Row(label, {OCEANFS: each, "Worst": [max(each)]}) for label, each in samples_ms.items()]
    rows = [row.under(TARGET_MS, row[OCEANFS], f"Under {TARGET_MS}") for row in rows]
    return Table(f"From readable to told, median of {changes}, ms", rows)


def _checkouts(ann: Device, bob: Device, files: int, rounds: int) -> Table:
    """Every file of a tree is replaced, as by `git checkout`, and the other device gets it all at once."""
    top, other = bob.root / "tree", bob.root / "other"
    other.mkdir()
    _check_out(ann.root / top.name, files)
    replicate(bob, ann, bob)
    cpu, told, request = ({case: list[float]() for case in (NOBODY, ELSEWHERE, WATCHED)} for _ in range(3))
    for _ in range(rounds):
        for case in cpu:
            directories = [Path(directory) for directory, _, _ in os.walk(top)]
            with ExitStack() as stack:
                if case != NOBODY:
                    marked = directories if case == WATCHED else [other]
                    command = inotifywait(marked[0], recursive=True)
                    watcher = stack.enter_context(watching(command, bob.root, *marked))
                with apart(bob):
                    _check_out(ann.root / top.name, files)
                    before_s, started_s = _cpu_with_helper(bob), time.perf_counter()
                with _probing(bob.root) as requests_ms:
                    replicate(ann, bob)
                    if case == WATCHED:
                        _hear_of(watcher, files)
                told[case].append(time.perf_counter() - started_s)
                cpu[case].append(_cpu_with_helper(bob) - before_s)
                request[case].append(median(requests_ms))
    rows = [
        Row("Until all is shown and told, s", told),
        Row("The receiver's CPU, s", cpu).ratio_under(1.5, NOBODY, ELSEWHERE),
        Row("Another program's request meanwhile, median ms", request),
    ]
    return Table(f"A checkout of {files:,} files arrives", rows)


def _check_out(top: Path, files: int) -> None:
    for number in range(files):
        (path := top / path_of(number)).parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        path.write_bytes(os.urandom(100))


def _hear_of(watcher: Watcher, files: int) -> None:
    written: set[str] = set()
    watcher.until(lambda line: line.startswith("CLOSE_WRITE") and (written.add(line) or len(written) == files))


def _cpu_with_helper(device: Device) -> float:
    return sum(cpu_s(pid) for pid in (pid_of(device), helper_of(pid_of(device))) if pid)


@contextmanager
def _probing(root: Path) -> Iterator[list[float]]:
    """Times a request that the kernel never caches, twenty times a second."""
    samples_ms, done = list[float](), threading.Event()

    def probe() -> None:
        while not (samples_ms and done.wait(0.05)):
            samples_ms.append(timed(os.statvfs, root) * 1000)

    (thread := threading.Thread(target=probe)).start()
    try:
        yield samples_ms
    finally:
        done.set()
        thread.join()
