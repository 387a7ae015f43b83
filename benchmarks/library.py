"""`tools/bench library`: the library's calls on one real daemon, and the choice of a version on that daemon's store."""

import os
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import click
import trio

import oceanfs
from benchmarks.bench import Bench
from benchmarks.options import count_option, scratch_option
from benchmarks.tables import Measurement, print_measurements
from oceanfs import Where, always
from oceanfs.api.library import ByteRange
from oceanfs.blocks.store import Store
from oceanfs.commands.library.lookup import Lookup
from oceanfs.commands.library.selection import are_here
from oceanfs.commands.library.version_choice import choose
from oceanfs.device import Device
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from oceanfs.volume.where import Missing
from testkit.devices import Fleet

TARGET_US = 20
LARGE_BYTES = 64 << 20


def median_us(action: Callable[[], object], times: int) -> float:
    taken_ns = []
    for _ in range(times):
        started_ns = time.perf_counter_ns()
        action()
        taken_ns.append(time.perf_counter_ns() - started_ns)
    return statistics.median(taken_ns) / 1000


def time_calls(volume: oceanfs.Volume, versions: int) -> Iterator[Measurement]:
    small = always().write("small", os.urandom(4096))
    commit_us = median_us(lambda: volume.commit(small), versions)
    yield Measurement("Commit 4 KiB, on a lone voter", f"{commit_us / 1000:.1f} ms")
    yield Measurement("Read 4 KiB, round trip", f"{median_us(lambda: volume.read('small'), 2000):.0f} µs")
    write_us = median_us(partial(volume.commit, always().write("large", os.urandom(LARGE_BYTES))), 1)
    yield Measurement("Commit 64 MiB", f"{LARGE_BYTES / write_us:.0f} MB/s")
    yield Measurement("Read 64 MiB", f"{LARGE_BYTES / median_us(lambda: volume.read('large'), 3):.0f} MB/s")


async def time_choices(state: StateDirectory) -> list[Measurement]:
    with closing(Store(state.store)) as store:
        device = Device(load_identity(state.key_file), store)
        chain, retained, now_ns = device.ledger.chain, device.ledger.retained, time.time_ns()
        is_local = partial(Lookup(device, Missing.FAIL, 0).is_local, partial(are_here, [ByteRange("small", 0, 4096)]))

        def choice_us(where: Where) -> float:
            return median_us(lambda: choose(chain, retained, where, is_local, now_ns, now_ns), 2000)

        tip_us = choice_us(Where(min_number=1, min_time_ns=1, max_staleness_s=5, kept_until_ns=now_ns))
        past_us = choice_us(Where(current_at_ns=chain.version(chain.tip.number // 3).body.time_ns))
    target = f"{TARGET_US} µs (the paper: 60)"
    return [
        Measurement("Choose a version: the newest qualifies", f"{tip_us:.1f} µs", target, tip_us < TARGET_US),
        Measurement(f"Choose a version: by time, among {chain.tip.number:,}", f"{past_us:.0f} µs"),
    ]


def measure(fleet: Fleet, versions: int) -> Iterator[Measurement]:
    device = fleet.founder()
    yield from time_calls(oceanfs.open(device.state), versions)
    device.stop()
    yield from trio.run(time_choices, StateDirectory(device.state))


@click.command()
@count_option("--versions", 1000, "How many to commit.")
@scratch_option()
def command(versions: int, directory: Path) -> bool:
    """Time the library's calls, and the choice of a version.

    The figures are medians. It exits with 1 if the target is missed.
    """
    with Bench(directory).fleet() as fleet:
        return print_measurements(measure(fleet, versions))
