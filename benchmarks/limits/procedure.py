"""What is done to the volumes of one case.

The three sizes are mounted together and take turns at each short timing, so that other load on the machine falls
on all of them alike and their ratios stay meaningful.
"""

import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from random import Random

from benchmarks.limits.cases import PAGE_BYTES, Case
from testkit.devices import Fleet

FRACTIONS = (0.01, 0.1, 1)
SAMPLES = 40
"""Of each operation, in each round. Few, so that the small volume's caches are still cold at the end."""


def measure(kind: type[Case], fleet: Fleet, scale: float, rounds: int) -> list[Case]:
    sizes = [max(round(kind.limit * scale * fraction / kind.step), 1) * kind.step for fraction in FRACTIONS]
    cases = [kind(fleet, fleet.device(f"size-{place}").init(), size) for place, size in enumerate(sizes)]
    for case in cases:
        _progress(case, "filling")
        case.fill()
        _crash(case)
        _progress(case, "reading")
        case.walk()
    _progress(cases[-1], "timing")
    random = Random(0)
    for _ in range(rounds):
        _round(cases, random)
    for case in cases:
        case.extra_phases()
        _progress(case, "removing")
        case.remove()
    return cases


def _round(cases: Sequence[Case], random: Random) -> None:
    """A new daemon and a new mount have empty caches. The host's page cache still holds the store."""
    for case in cases:
        case.device.stop()
        case.meter.mount("after stop")
        case.looked_up.clear()
    with ExitStack() as stack:
        for case in cases:
            stack.enter_context(case.meter.operations())
        for operation in _OPERATIONS:
            for _ in range(SAMPLES):
                for case in cases:
                    operation(case, random)
    for case in cases:
        _crash(case)


def _crash(case: Case) -> None:
    case.device.kill()
    case.meter.mount("after kill -9")


def _look_up(case: Case, random: Random) -> None:
    path = case.some_place(random).path
    if path not in case.looked_up:  # the kernel would answer a second time by itself
        case.looked_up.add(path)
        with case.meter.operation("cold lookup"):
            path.stat()


def _read(case: Case, random: Random) -> None:
    if not case.has_content:
        return
    place = case.some_place(random)
    with place.path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        with case.meter.operation("read"):
            os.pread(file.fileno(), PAGE_BYTES, place.offset)


def _create_and_unlink(case: Case, random: Random) -> None:
    path = case.some_place(random).path.with_name(random.randbytes(8).hex())
    path.parent.stat()
    with case.meter.operation("create"):
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL))
    with case.meter.operation("unlink"):
        path.unlink()


def _write_and_commit(case: Case, random: Random) -> None:
    place, data = case.some_place(random), random.randbytes(PAGE_BYTES)
    with place.path.open("r+b") as file:
        with case.meter.operation("write"):
            os.pwrite(file.fileno(), data, place.offset)
        with case.meter.operation("commit"):
            case.device.sync()


_OPERATIONS: tuple[Callable[[Case, Random], None], ...] = (
    _look_up,
    _read,
    lambda case, random: case.extra_operations(random),
    _create_and_unlink,
    _write_and_commit,
)


def _progress(case: Case, doing: str) -> None:
    print(f"{time.strftime('%T')} {case.size:,} {case.unit}: {doing}", file=sys.stderr, flush=True)
