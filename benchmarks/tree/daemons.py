"""Real daemons on loopback, on the wall clock: joining the tree, and a stream through the death of a third."""

import os
import signal
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from threading import Event

import oceanfs
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.supervision import dismiss_supervisor
from testkit.devices import Device, Fleet, wait_for
from testkit.simulation.geography import VOTERS

PAUSE_S = 0.25
"""Between commits, so that each finds the machine idle: all the daemons share its cores."""


@dataclass(slots=True)
class Timings:
    """What was measured on real daemons. Times are from the start of the stream."""

    joins_s: list[float] = field(default_factory=list)
    arrivals: list[tuple[float, float]] = field(default_factory=list)
    """When the writer heard of a commit, and how much later a reader did."""
    killed: int = 0
    killed_s: float = 0
    orphans_s: list[float] = field(default_factory=list)


def time_daemons(fleet: Fleet, count: int, joins: int, duration_s: float) -> Timings:
    writer, timings = fleet.founder("writer"), Timings()
    for number in range(1, count):
        fleet.invited(writer, f"device{number}", "writer" if number < VOTERS else "reader")
    readers = fleet.devices[VOTERS:]
    wait_for(lambda: all(each.status().depth for each in readers), "every reader to attach")
    time.sleep(3)  # for the connections of the joins to be closed
    timings.joins_s = list(_joins(writer, readers, joins))
    committed_s, seen, is_over = dict[int, float](), {reader: dict[int, float]() for reader in readers}, Event()
    with ThreadPoolExecutor(len(readers) + 1) as pool:
        try:
            for reader in readers:
                pool.submit(_follow, oceanfs.open(reader.state).watch(), seen[reader], is_over)
            begun_s, streaming = time.perf_counter(), pool.submit(_stream, writer, duration_s, committed_s)
            time.sleep(duration_s / 2)
            timings.killed, timings.killed_s = round(count / 3), time.perf_counter() - begun_s
            timings.orphans_s = _kill_parents(readers, timings.killed)
            streaming.result()
            wait_for(lambda: all(committed_s.keys() <= seen[each].keys() for each in readers), "the last commit")
        finally:
            is_over.set()
    for times_s in seen.values():
        timings.arrivals += [(committed_s[n] - begun_s, max(at_s - committed_s[n], 0)) for n, at_s in times_s.items()]
    return timings


def _commit(writer: Device) -> int:
    return oceanfs.open(writer.state).commit(oceanfs.always().write("object", os.urandom(1024))).version.number


def _joins(writer: Device, readers: list[Device], count: int) -> Iterator[float]:
    """From `config offline false` until it has a parent, and has checked a commit that it had missed."""
    for _ in range(count):
        (leaf := next(each for each in readers if not each.status().children)).go_offline()
        number = _commit(writer)
        time.sleep(PAUSE_S)
        begun_s = time.perf_counter()
        leaf.go_online()
        while not ((status := leaf.status()).depth and status.version >= number):
            assert time.perf_counter() < begun_s + 60, f"{leaf.name} does not join the tree"
            time.sleep(0.002)
        yield time.perf_counter() - begun_s
        time.sleep(PAUSE_S)


def _stream(writer: Device, duration_s: float, committed_s: dict[int, float]) -> None:
    end_s = time.perf_counter() + duration_s
    while time.perf_counter() < end_s:
        number = _commit(writer)
        committed_s[number] = time.perf_counter()
        time.sleep(PAUSE_S)


def _follow(watch: oceanfs.Watch, seen_s: dict[int, float], is_over: Event) -> None:
    with suppress(OceanError):  # its daemon was killed
        while not is_over.is_set():
            with suppress(oceanfs.TimedOut):
                number = watch.next(timeout_s=1).version.number
                seen_s[number] = time.perf_counter()


def _kill_parents(readers: list[Device], count: int) -> list[float]:
    """Those with most children, which then leave `readers`. Returns how long each orphan took to have a new place."""
    before = {reader: reader.status() for reader in readers}
    victims = {each.name: each for each in sorted(readers, key=lambda each: -len(before[each].children))[:count]}
    readers[:] = [each for each in readers if each.name not in victims]
    orphans, pids = [each for each in readers if before[each].parent in victims], [v.pid() for v in victims.values()]
    for victim in victims.values():
        dismiss_supervisor(StateDirectory(victim.state))
    killed_s, times_s = time.perf_counter(), dict[Device, float]()
    for pid in pids:
        os.kill(pid, signal.SIGKILL)

    def all_have_parents() -> bool:
        for orphan in orphans:
            if orphan not in times_s and (status := orphan.status()).depth and status.parent not in victims:
                times_s[orphan] = time.perf_counter() - killed_s
        return len(times_s) == len(orphans)

    wait_for(all_have_parents, "the orphans to reattach")
    return list(times_s.values())
