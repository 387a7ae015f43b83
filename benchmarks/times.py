"""`tools/bench times`: how long the listing for Samba takes through a real mount, after a year of versions."""

import os
import statistics
import time
import timeit
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import click

from benchmarks.bench import Bench
from benchmarks.options import count_option, scratch_option
from benchmarks.tables import Measurement, print_measurements
from oceanfs.blocks.store import Store
from oceanfs.history.chain import Chain
from oceanfs.history.policy import DAY_S, SECOND_NS
from oceanfs.keys.signed import sign
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from testkit.devices import Device, Fleet

YEAR_NS = 365 * DAY_S * SECOND_NS
ROUNDS = 9


def found_a_year_ago(device: Device, versions: int) -> None:
    """The versions are evenly spaced, change nothing, and have no certificates. Only their records are timed."""
    start_ns, state = time.time_ns() - YEAR_NS, StateDirectory(device.state)
    with patch("time.time_ns", return_value=start_ns):
        device.init()
    identity = load_identity(state.key_file)
    with closing(Store(state.store)) as store:
        chain = Chain(store)
        for number in range(1, versions + 1):
            time_ns = start_ns + YEAR_NS * number // versions
            chain.extend([sign(identity, chain.tip.successor(identity.id, time_ns, chain.tip.version.body.root))], [])


def time_listing(device: Device, what: str) -> Measurement:
    times = device.root / ".snapshots/@times"
    taken_s = statistics.median(timeit.repeat(lambda: os.listdir(times), number=1, repeat=ROUNDS))
    return Measurement(what, f"{len(os.listdir(times))} names in {taken_s * 1000:.0f} ms")


def measure(fleet: Fleet, most: int) -> Iterator[Measurement]:
    for versions in sorted({max(most // 100, 1), most}):
        found_a_year_ago(device := fleet.device(f"with-{versions}"), versions)
        yield time_listing(device.mount(), f"{versions:,} versions, all kept")
        device.client.set_retention("all:1d hourly:30d daily:2y")
        yield time_listing(device, f"{versions:,} versions, thinned to {device.client.retention().kept:,}")
        device.stop()


@click.command()
@count_option("--versions", 100_000, "How many to make. A hundredth of that is timed too.")
@scratch_option()
def command(versions: int, directory: Path) -> bool:
    """Time the listing of .snapshots/@times.

    The figures are medians of nine listings.
    """
    with Bench(directory).fleet() as fleet:
        return print_measurements(measure(fleet, versions))
