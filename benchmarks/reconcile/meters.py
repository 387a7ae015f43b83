"""Bytes on the wire, time, and how long a mount keeps a program waiting."""

import os
import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from testkit.devices import run

QUIET_S = 0.1
"""Longer than TCP's delayed acknowledgement."""
MAX_TAIL_S = 5
HEADER_BYTES = 52
"""IPv4 and TCP with timestamps. Loopback's counter leaves out the Ethernet header."""
PROBE_PAUSE_S = 0.005
PROBES_PER_SAVE = 20


@dataclass(frozen=True, slots=True)
class Cost:
    """The bytes that an action sent over loopback, and the time that it took."""

    wire_bytes: int
    wall_s: float


def loopback_bytes() -> int:
    """Both directions: each packet is received once."""
    found = re.search(r"\blo:\s*(\d+)", Path("/proc/net/dev").read_text())
    assert found, "there is no loopback interface"
    return int(found[1])


def quiet_loopback_bytes() -> int:
    deadline_s, seen = time.monotonic() + MAX_TAIL_S, -1
    while seen != (seen := loopback_bytes()) and time.monotonic() < deadline_s:
        time.sleep(QUIET_S)
    return seen


def cost_of(action: Callable[[], object]) -> Cost:
    """The bytes include what the action sets off and does not wait for."""
    before_bytes, started_s = quiet_loopback_bytes(), time.perf_counter()
    action()
    wall_s = time.perf_counter() - started_s
    return Cost(quiet_loopback_bytes() - before_bytes, wall_s)


def sent_bytes_by_pid() -> Counter[int]:
    """On the connections that are open now, headers included."""
    sent = Counter[int]()
    for line in run("ss", "--tcp", "--info", "--processes", "--numeric", "--oneline").stdout.splitlines():
        fields = {name: int(value) for name, value in re.findall(r"\b(pid|bytes_sent|segs_out)[=:](\d+)", line)}
        if "pid" in fields:
            sent[fields["pid"]] += fields.get("bytes_sent", 0) + HEADER_BYTES * fields.get("segs_out", 0)
    return sent


@contextmanager
def using(mount: Path, latencies_s: list[float]) -> Iterator[None]:
    """Keeps making calls that the kernel cannot answer from its caches, and times each."""
    done, own = threading.Event(), mount / f"probe-{mount.parent.name}"

    def timed(call: Callable[..., object], *arguments: object) -> object:
        started_s = time.perf_counter()
        result = call(*arguments)
        latencies_s.append(time.perf_counter() - started_s)
        return result

    def probe() -> None:
        for turn in count():
            if turn % PROBES_PER_SAVE == 0:
                timed(own.write_bytes, b"%d\n" % turn)
            elif turn % 2:
                timed(os.access, mount / f"absent-{turn}", os.F_OK)
            else:
                timed(read_uncached, own)
            if done.wait(PROBE_PAUSE_S):
                return

    with ThreadPoolExecutor(1) as pool:
        probing = pool.submit(probe)
        try:
            yield
        finally:
            done.set()
        probing.result()
    own.unlink()


def read_uncached(path: Path) -> None:
    with path.open("rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        file.read()
