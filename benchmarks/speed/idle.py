"""What three connected voters cost while nothing happens, after some work, and how long `status` takes."""

import re
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.machine import cpu_s, pid_of
from benchmarks.speed.report import Row, Table
from benchmarks.speed.steps import VOTERS, replicate, timed
from benchmarks.speed.workloads import Workloads

CALMING_S, WATCHED_S = 10, 20
STATUS_CALLS = 11


def measure(bench: Bench) -> Iterator[Table]:
    workloads = Workloads(bench)
    with bench.fleet() as fleet:
        ann, *_ = devices = fleet.mounted(*VOTERS)
        workloads.write_large(ann.root)
        workloads.untar(ann.root)
        replicate(*devices)
        time.sleep(CALMING_S)
        pids, watched_s = list(map(pid_of, devices)), bench.scaled(WATCHED_S, least=5)
        before = {pid: (cpu_s(pid), _field(pid, "io", "write_bytes")) for pid in pids}
        time.sleep(watched_s)
        cpu_percent = [100 * (cpu_s(pid) - before[pid][0]) / watched_s for pid in pids]
        written_bytes = [_field(pid, "io", "write_bytes") - before[pid][1] for pid in pids]
        resident_mib = [_field(pid, "status", "VmRSS") / 1024 for pid in pids]
        status_ms = [timed(ann.ctl, "status") * 1000 for _ in range(STATUS_CALLS)]
        rows = [
            _under(0.5, "CPU, % of a core", [max(cpu_percent)]),
            _under(100, "Resident memory, MiB", [max(resident_mib)]),
            _under(1, "Bytes written to disk", [max(written_bytes)]),
            _under(150, "`oceanfs-ctl status`, ms", status_ms),
        ]
        yield Table(f"Idle for {watched_s} s, the worst of three voters", rows)


def _under(limit: float, label: str, samples: list[float]) -> Row:
    row = Row(label, {"Measured": samples, "Limit": [limit]})
    return row.ratio_under(1, "Limit", "Measured")


def _field(pid: int, file: str, name: str) -> int:
    found = re.search(rf"^{name}:\s*(\d+)", Path(f"/proc/{pid}/{file}").read_text(), re.MULTILINE)
    assert found, f"this kernel gives no {name} in /proc/PID/{file}"
    return int(found[1])
