"""The steps that several parts take."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.machine import cpu_s, pid_of
from testkit.devices import Device

MIB = 1 << 20
VOTERS = "ann", "bob", "cat"
PATIENCE_S = 600


def timed(action: Callable[..., object], *arguments: object) -> float:
    started_s = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - started_s


def cpu_of(*devices: Device) -> float:
    return sum(cpu_s(pid_of(device)) for device in devices)


def replicate(*devices: Device) -> None:
    """Returns when all that the first has written is committed, and on the disk of each."""
    for device in devices:
        device.client.sync(timeout_s=PATIENCE_S)


def write_random(path: Path, size_mib: int) -> None:
    with path.open("wb") as file:
        for _ in range(size_mib):
            file.write(os.urandom(MIB))
        file.flush()
        os.fsync(file)
