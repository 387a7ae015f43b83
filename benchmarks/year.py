"""`tools/bench year`: what steady writers leave after a year and a day, and whether commands slow down with it.

One whole device runs in this process on a virtual clock, under the default retention policy.
"""

import os
import random
import statistics
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import click
import trio
from pytest import MonkeyPatch
from trio.testing import MockClock

from benchmarks.bench import Bench, state_bytes
from benchmarks.options import count_option, scratch_option
from benchmarks.tables import Measurement, print_measurements
from oceanfs.blocks.store import Store
from oceanfs.history.policy import DAY_S
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from oceanfs.volume import streaks
from testkit.devices import Device, Fleet, wait_for
from testkit.lone_voter import LoneVoter
from testkit.simulation import machines

LOG_STEP_S, LOG_STEP_BYTES = 900, 1010
DATABASE_STEP_S, DATABASE_PAGES, PAGE_BYTES, UPDATES_PER_S = 600, 50_000, 4096, 10
FEW_VERSIONS, MANY_VERSIONS, ROUNDS = 3000, 30_000, 5
MAX_SLOWDOWN = 1.5

Writer = Callable[[LoneVoter], Awaitable[None]]


def simulate(device: Device, writer: Writer, length_s: float, step_s: float) -> None:
    """Founds a volume that long ago, and runs a writer on it. Writes that are one step apart count as steady."""

    async def run() -> None:
        state = StateDirectory(device.state)
        with machines.simulated([]), closing(Store(state.store)) as store:
            solo = LoneVoter(store, load_identity(state.key_file))
            async with trio.open_nursery() as nursery:
                solo.start(nursery)
                await writer(solo)
                nursery.cancel_scope.cancel()
            solo.device.save()

    began_ns = time.time_ns() - int((length_s + 600) * 1e9)
    with MonkeyPatch.context() as patch:
        patch.setattr(machines, "EPOCH_NS", began_ns)
        patch.setattr(streaks, "MAX_PAUSE_NS", int(2 * step_s * 1e9))
        patch.setattr(time, "time_ns", lambda: began_ns)
        device.init()
        trio.run(run, clock=MockClock(autojump_threshold=0))


async def tidy(solo: LoneVoter) -> None:
    """Does at once what the daemon's timers do, which would take too long to simulate tick by tick."""
    await solo.device.thinner.catch_up()
    await solo.device.pruner.prune()
    await solo.device.collector.collect(force=False)
    await solo.store.checkpoint()


async def write(steps: int, step_s: float, tidy_every: int, solo: LoneVoter, *, offset: int | None = None) -> None:
    """Appends to one file, or with an `offset` overwrites it."""
    ino = solo.create("app.log")
    for step in range(1, steps + 1):
        solo.working.write(ino, offset, os.urandom(LOG_STEP_BYTES), time.time_ns())
        await solo.commit()
        await trio.sleep(step_s)
        if step % tidy_every == 0 or step == steps:
            await tidy(solo)


async def update_pages(sizes: list[int], device: Device, solo: LoneVoter) -> None:
    """Writes whole pages at random, as SQLite does for each small update."""
    ino = solo.create("db")
    for page in range(0, DATABASE_PAGES, 250):
        solo.working.write(ino, page * PAGE_BYTES, os.urandom(250 * PAGE_BYTES), time.time_ns())
    await solo.commit()
    for step in range(1, DAY_S // DATABASE_STEP_S + 1):
        for page in sorted(random.choices(range(DATABASE_PAGES), k=DATABASE_STEP_S * UPDATES_PER_S)):
            solo.working.write(ino, page * PAGE_BYTES, os.urandom(PAGE_BYTES), time.time_ns())
        await solo.commit()
        await trio.sleep(DATABASE_STEP_S)
        if step % 6 == 0:
            await tidy(solo)
            sizes.append(state_bytes(device))


def log_for_a_year(fleet: Fleet, days: int) -> Iterator[Measurement]:
    device, steps = fleet.device("logger"), days * DAY_S // LOG_STEP_S
    simulate(device, partial(write, steps, LOG_STEP_S, 2 * DAY_S // LOG_STEP_S), days * DAY_S, LOG_STEP_S)
    size_bytes, kept, log_bytes = state_bytes(device), device.start().client.retention(), steps * LOG_STEP_BYTES
    limit_bytes = 2 * log_bytes + 100e6
    measured = f"{size_bytes / 1e6:,.0f} MB; {kept.kept:,} of {kept.newest + 1:,} versions kept"
    case = f"A log of {log_bytes / 1e6:,.0f} MB, after {days} days"
    yield Measurement(case, measured, f"{limit_bytes / 1e6:,.0f} MB", size_bytes <= limit_bytes)


def database_for_a_day(fleet: Fleet) -> Iterator[Measurement]:
    device, sizes = fleet.device("clerk"), list[int]()
    simulate(device, partial(update_pages, sizes, device), DAY_S, DATABASE_STEP_S)
    yield Measurement("A 200 MB database, after an hour", f"{sizes[0] / 1e6:,.0f} MB")
    measured = f"{max(sizes) / 1e6:,.0f} MB"
    yield Measurement("A 200 MB database, the most in its first day", measured, "1,000 MB", max(sizes) <= 1e9)


def command_times_s(fleet: Fleet, device: Device) -> dict[str, float]:
    """Times each command once, on real daemons."""

    def join() -> None:
        newcomer = fleet.device(f"new-{len(fleet.devices)}").join(device.client.invite("reader", voter=False))
        wait_for(lambda: not newcomer.status().missing_versions, "the history")

    actions = {"start": device.start, "log": lambda: list(device.client.log()), "gc": device.client.gc, "join": join}
    times_s = {}
    for name, action in actions.items():
        began_s = time.monotonic()
        action()
        times_s[name] = time.monotonic() - began_s
    for each in (device, fleet.devices[-1]):
        each.stop()
    return times_s


def commands(fleet: Fleet) -> Iterator[Measurement]:
    """The two volumes keep as many versions and as much data, and take turns."""
    devices = {versions: fleet.device(f"after-{versions}") for versions in (MANY_VERSIONS, FEW_VERSIONS)}
    for versions, device in devices.items():
        simulate(device, partial(write, versions, 0.5, 1000, offset=0), versions * 0.5, 0.5)
    rounds = [[command_times_s(fleet, device) for device in devices.values()] for _ in range(ROUNDS)]
    for name in rounds[0][0]:
        many_s, few_s = (statistics.median(each[side][name] for each in rounds) for side in (0, 1))
        case, ratio = f"`{name}` after {MANY_VERSIONS:,} versions, and after {FEW_VERSIONS:,}", many_s / few_s
        measured = f"{many_s:.2f} s and {few_s:.2f} s: {ratio:.2f}"
        yield Measurement(case, measured, f"{MAX_SLOWDOWN} times", ratio <= MAX_SLOWDOWN)


def measure(bench: Bench, only: str | None, days: int) -> Iterator[Measurement]:
    cases = {"log": partial(log_for_a_year, days=days), "database": database_for_a_day, "commands": commands}
    for name, case in cases.items():
        if only in (None, name):
            with bench.fleet() as fleet:
                yield from case(fleet)


@click.command()
@click.option("--only", type=click.Choice(["log", "database", "commands"]), help="One of the three cases.")
@count_option("--days", 365, "How long the log is written.")
@scratch_option("Needs 3 GB.")
def command(only: str | None, days: int, directory: Path) -> bool:
    """Simulate steady writers for a year and a day, and time commands after few and many versions.

    It exits with 1 if a target is missed.
    """
    return print_measurements(measure(Bench(directory), only, days))
