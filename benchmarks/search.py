"""`tools/bench search`: `find` and `log PATH` on a real daemon with many files and many versions."""

import stat
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import click
import trio

from benchmarks.bench import Bench
from benchmarks.machine import cpu_s, pid_of
from benchmarks.options import count_option, scratch_option
from benchmarks.tables import Measurement, print_measurements
from oceanfs.api.call import Call
from oceanfs.api.search import FindNames
from oceanfs.api.steps import run_blocking
from oceanfs.blocks.store import Store
from oceanfs.device import Device
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from oceanfs.volume.inode import MOUNTING_USER, ROOT, Inode, Link, own_directory
from testkit.devices import Fleet

TARGET_S = 1.0
FILES_PER_DIRECTORY, UPDATES_PER_ELECTION, ROUNDS = 100, 100, 5


def name_of(number: int) -> bytes:
    return b"Photo %06d.jpg" % number


async def fill(device: Device, files: int, versions: int) -> None:
    """The first version has all the files. Each later one rewrites one of them, and every tenth deletes one instead."""
    workspace, now_ns = device.require_workspace(), time.time_ns()
    working, empty = workspace.working, Inode(stat.S_IFREG | 0o644, *[MOUNTING_USER] * 2, *[now_ns] * 3)
    starts = range(0, files, FILES_PER_DIRECTORY)
    parents = [working.names.create(Link(ROOT, b"%d" % start), own_directory(now_ns)) for start in starts]
    links = [Link(parents[number // FILES_PER_DIRECTORY], name_of(number)) for number in range(files)]
    inodes = [working.names.create(link, empty) for link in links]
    async with trio.open_nursery() as nursery:
        nursery.start_soon(device.run)
        for number in range(versions):
            if number % 10 == 9:
                working.names.remove(links[number * files // versions], time.time_ns(), directory=False)
            else:
                working.write(inodes[number * files // versions if number % 1000 else 0], 0, b"%d" % number, now_ns)
            workspace.publisher.publish()
            if number % UPDATES_PER_ELECTION == 0 or number == versions - 1:
                await device.changed.until(lambda: not device.ledger.pending)
        nursery.cancel_scope.cancel()


def seconds(action: Callable[[], object], rounds: int = ROUNDS) -> float:
    taken_s = []
    for _ in range(rounds):
        started_s = time.perf_counter()
        action()
        taken_s.append(time.perf_counter() - started_s)
    return statistics.median(taken_s)


def measure(fleet: Fleet, files: int, versions: int) -> Iterator[Measurement]:
    device = fleet.founder()
    device.stop()
    with (state := StateDirectory(device.state)).locked(), closing(Store(state.store)) as store:
        trio.run(fill, filled := Device(load_identity(state.key_file), store), files, versions)
        filled.save()

    def first_result(request: FindNames) -> None:
        with closing(Call(device.state, request)) as call:
            run_blocking(call.begin())
            run_blocking(call.item())

    def timed(what: str, action: Callable[[], object], rounds: int = ROUNDS) -> Measurement:
        taken_s = seconds(action, rounds)
        return Measurement(what, f"{taken_s:.3f} s", f"{TARGET_S:g} s", taken_s < TARGET_S)

    device.start()
    client, began_s, began_cpu_s = device.client, time.perf_counter(), cpu_s(pid_of(device))
    yield timed("First result, with no index yet", lambda: first_result(FindNames("photo")), 1)
    client.find("absent")
    used_s = cpu_s(pid_of(device)) - began_cpu_s
    yield Measurement("Building the index", f"{time.perf_counter() - began_s:.1f} s, {used_s:.1f} s of CPU")
    device.stop()
    yield Measurement("Its size", f"{state.name_index.stat().st_size / 1e6:.1f} MB")
    device.start()
    deleted = name_of(9 * files // versions).decode()
    yield timed("One deleted name, just after a start", lambda: client.find(deleted)[0], 1)
    yield timed("One deleted name, whole search", lambda: client.find(deleted)[0])
    yield timed("The same by `oceanfs-ctl find`", lambda: device.ctl("find", deleted))
    yield timed("First result, when every name matches", lambda: first_result(FindNames("photo")))
    yield timed("First of a directory's deleted files", lambda: first_result(FindNames("", directory="0")))
    for path in (f"0/{name_of(0).decode()}", "0"):
        count = len(list(client.log(path)))
        yield timed(f"`log '{path}'`, {count} entries", lambda path=path: list(client.log(path)))


@click.command()
@count_option("--files", 100_000, "How many the volume has.", click.IntRange(1000))
@count_option("--versions", 10_000, "How many it keeps; no more than the files.", click.IntRange(100))
@scratch_option()
def command(files: int, versions: int, directory: Path) -> bool:
    """Time `find` and `log PATH` in a long history.

    The figures are medians of five, except those of a first run. It exits with 1 if a target is missed.
    """
    if versions > files:
        raise click.BadParameter("Each version changes a file of its own; give no more versions than files.")
    with Bench(directory).fleet() as fleet:
        return print_measurements(measure(fleet, files, versions))
