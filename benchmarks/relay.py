"""`tools/bench relay`: what a real relay carries on one core, what idle devices cost it, and how long a move takes."""

import os
import re
import resource
import socket
import statistics
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from functools import partial
from pathlib import Path

import click
import trio

from benchmarks.bench import Bench
from benchmarks.machine import cpu_s
from benchmarks.namespaces import require_namespaces, run_isolated
from benchmarks.options import count_option, scratch_option
from benchmarks.tables import Measurement, print_measurements
from oceanfs.api.settings import SetRelay
from oceanfs.history.relay_address import RelayAddress
from oceanfs.relay.line import open_line, take_call
from oceanfs.relay.names import RelayTicket, name_for
from testkit.devices import ANY_PORT, settle, wait_for
from testkit.relays import RelayProcess
from testkit.routers import Internet

TARGET_MB_PER_S, TARGET_MIB, TARGET_MOVE_S = 100, 200, 5
ROUNDS, PIECE_BYTES = 5, 1 << 20


def new_ticket() -> RelayTicket:
    return RelayTicket(os.urandom(32))


async def make_call(relay: RelayAddress) -> list[socket.socket]:
    ends, ticket = [], new_ticket()

    async def keep(make, *arguments) -> None:
        ends.append(await make(*arguments))

    async with (
        trio.open_nursery() as nursery,
        open_line(relay, new_ticket()) as caller,
        open_line(relay, ticket, lambda call: nursery.start_soon(keep, take_call, relay, call)),
    ):
        await keep(caller.call, name_for(ticket))
    return ends


def carry(relay: RelayProcess, megabytes: int) -> tuple[float, float]:
    """Returns the MB that passed in each second, and in each second of the relay's CPU time."""
    sender, receiver = trio.run(make_call, RelayAddress.parse(relay.address))
    piece, buffer, pieces = os.urandom(PIECE_BYTES), bytearray(PIECE_BYTES), megabytes * 10**6 // PIECE_BYTES

    def send() -> None:
        with sender:
            sender.setblocking(True)
            for _ in range(pieces):
                sender.sendall(piece)

    with receiver, ThreadPoolExecutor() as pool:
        receiver.setblocking(True)
        began_s, began_cpu_s, sending = time.perf_counter(), cpu_s(relay.process.pid), pool.submit(send)
        size_bytes = sum(iter(partial(receiver.recv_into, buffer), 0))
        taken_s, used_s = time.perf_counter() - began_s, cpu_s(relay.process.pid) - began_cpu_s
        sending.result()
    assert size_bytes == pieces * PIECE_BYTES
    return size_bytes / 1e6 / taken_s, size_bytes / 1e6 / used_s


def peak_mib(relay: RelayProcess) -> float:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{relay.process.pid}/status").read_text())
    assert found is not None
    return int(found[1]) / 1024


async def peak_with_idle(relay: RelayProcess, devices: int) -> float:
    async with AsyncExitStack() as stack:
        address = RelayAddress.parse(relay.address)
        lines = [await stack.enter_async_context(open_line(address, new_ticket())) for _ in range(devices)]
        assert not any(line.failure for line in lines)
        return peak_mib(relay)


def moves_s(bench: Bench) -> Iterator[float]:
    """Yields the time from the laptop's arrival on each new network until the desktop shows a file written there."""
    with closing(Internet()) as internet, bench.fleet() as fleet:
        cafes = [internet.router("fully-random") for _ in range(ROUNDS + 1)]
        with closing(RelayProcess(fleet.directory / "relay", spawn=internet.server().spawn)) as relay:
            desktop = internet.router().host().device(fleet, "desktop").init().mount()
            desktop.client.call(SetRelay(relay.address))
            laptop = (host := cafes.pop().host()).device(fleet, "laptop").join(desktop.client.invite()).mount()
            for number, cafe in enumerate(cafes):
                settle(desktop, laptop)
                time.sleep(3)
                host.move_to(cafe)
                began_s = time.perf_counter()
                (laptop.root / str(number)).write_text("moved")
                wait_for((desktop.root / str(number)).exists, "the file")
                yield time.perf_counter() - began_s


def measure(bench: Bench, megabytes: int, devices: int) -> Iterator[Measurement]:
    for what, options in (("with the default limit", ()), ("with `--max-rate 0`", ("--max-rate", "0"))):
        with bench.place() as state, closing(RelayProcess(state, "--listen", ANY_PORT, *options)) as relay:
            os.sched_setaffinity(relay.process.pid, [min(os.sched_getaffinity(0))])
            rate, by_cpu = map(statistics.median, zip(*(carry(relay, megabytes) for _ in range(ROUNDS)), strict=True))
        measured = f"{rate:,.0f} MB/s; {by_cpu:,.0f} MB for each second of CPU"
        yield Measurement(f"One call, {what}", measured, f"{TARGET_MB_PER_S} MB/s", rate >= TARGET_MB_PER_S)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most := resource.getrlimit(resource.RLIMIT_NOFILE)[1], most))
    with bench.place() as state, closing(RelayProcess(state, "--listen", ANY_PORT)) as relay:
        yield Measurement("Peak resident memory, 1 idle device", f"{trio.run(peak_with_idle, relay, 1):.0f} MiB")
        used_mib = trio.run(peak_with_idle, relay, devices)
    yield Measurement(
        f"The same, {devices:,} devices", f"{used_mib:.0f} MiB", f"{TARGET_MIB} MiB", used_mib < TARGET_MIB
    )
    taken_s = sorted(moves_s(bench))
    measured = f"{statistics.median(taken_s):.2f} s; at most {taken_s[-1]:.2f} s"
    yield Measurement("A file crosses after a move", measured, f"{TARGET_MOVE_S} s", taken_s[-1] < TARGET_MOVE_S)


def report(bench: Bench, megabytes: int, devices: int) -> None:
    sys.exit(not print_measurements(measure(bench, megabytes, devices)))


@click.command()
@count_option("--megabytes", 1000, "How much each round sends.", click.IntRange(2))
@count_option("--devices", 1000, "How many wait at the relay.", click.IntRange(1, 3000))
@scratch_option("For the devices' state.")
def command(megabytes: int, devices: int, directory: Path) -> bool:
    """Measure a relay's speed and memory, and how soon files flow through it after a move.

    The relay is held to one core. Rates and times are medians of five. It needs root, and exits with 1 if a target is
    missed.
    """
    require_namespaces()
    return run_isolated(partial(report, Bench(directory), megabytes, devices))
