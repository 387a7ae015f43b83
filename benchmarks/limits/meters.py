"""Measures a daemon's time and memory from outside it."""

import re
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.machine import children_cpu_s, cpu_s, pid_of
from testkit.devices import Device

SAMPLING_S = 0.02
SETTLING_S = 0.001
"""Another process's CPU clock moves only when that process leaves the CPU, or at a tick."""


@dataclass(frozen=True, slots=True)
class Timing:
    """The wall time and the CPU time of one operation."""

    wall_s: float
    cpu_s: float
    """The daemon's, in all its threads. Other load on the machine moves it far less than the wall time."""


@dataclass(slots=True)
class Readings:
    """All that was measured on one volume, by label."""

    mounts: dict[str, list[Timing]] = field(default_factory=lambda: defaultdict(list))
    operations: dict[str, list[Timing]] = field(default_factory=lambda: defaultdict(list))
    phases: dict[str, Timing] = field(default_factory=dict)
    peak_bytes: dict[str, int] = field(default_factory=lambda: defaultdict(int))
    traffic_bytes: dict[str, int] = field(default_factory=dict)


def anonymous_bytes(pid: int) -> int:
    """Leaves out the mapped index, which is page cache that the kernel takes back when it likes."""
    found = re.search(r"RssAnon:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) << 10 if found else 0


class Meter:
    """Times operations on one device, and samples its daemon's memory."""

    def __init__(self, device: Device) -> None:
        self._device, self._pid = device, 0
        self.readings = Readings()

    def mount(self, label: str) -> None:
        """From the command, with no daemon running, to a listing of the root. Counts the command's CPU time too."""
        assert self._device.pid() is None
        children_before_s, started_s = children_cpu_s(), time.perf_counter()
        self._device.ctl("mount", self._device.root)
        list(self._device.root.iterdir())
        wall_s, pid = time.perf_counter() - started_s, pid_of(self._device)
        self.readings.mounts[label].append(Timing(wall_s, cpu_s(pid) + children_cpu_s() - children_before_s))
        self._note_memory("mounted", pid)

    @contextmanager
    def operation(self, label: str) -> Iterator[None]:
        pid = self._pid
        time.sleep(SETTLING_S)
        cpu_before_s, started_s = cpu_s(pid), time.perf_counter()
        yield
        wall_s = time.perf_counter() - started_s
        time.sleep(SETTLING_S)
        self.readings.operations[label].append(Timing(wall_s, cpu_s(pid) - cpu_before_s))

    @contextmanager
    def phase(self, label: str, pid: int | None = None) -> Iterator[None]:
        """Times a long job, and watches the memory of the daemon, or of `pid`."""
        watched = pid or pid_of(self._device)
        with self._sampling(label, watched):
            cpu_before_s, started_s = cpu_s(watched), time.perf_counter()
            yield
            self.readings.phases[label] = Timing(time.perf_counter() - started_s, cpu_s(watched) - cpu_before_s)
        took, peak_mib = self.readings.phases[label], self.readings.peak_bytes[label] >> 20
        print(f"    {label}: {took.wall_s:.1f} s ({took.cpu_s:.1f}), {peak_mib} MiB", file=sys.stderr, flush=True)

    @contextmanager
    def operations(self) -> Iterator[None]:
        """Around calls of `operation`. Reads the memory only at the end, so as not to disturb them."""
        self._pid = pid_of(self._device)
        yield
        self._note_memory("operations", self._pid)

    @contextmanager
    def _sampling(self, label: str, pid: int) -> Iterator[None]:
        done = threading.Event()

        def sample() -> None:
            with suppress(OSError):  # the job itself reports a daemon that died
                while not done.wait(SAMPLING_S):
                    self._note_memory(label, pid)

        (sampler := threading.Thread(target=sample)).start()
        try:
            yield
        finally:
            done.set()
            sampler.join()
        self._note_memory(label, pid)

    def _note_memory(self, label: str, pid: int) -> None:
        peaks = self.readings.peak_bytes
        peaks[label] = max(peaks[label], anonymous_bytes(pid))
