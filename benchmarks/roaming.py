"""`tools/bench roaming`: how soon files flow again after a change of network or a wake, between real routers."""

import os
import random
import signal
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path

import click

from benchmarks.bench import Bench
from benchmarks.machine import pid_of
from benchmarks.namespaces import require_namespaces
from benchmarks.options import count_option, scratch_option, subset_option
from benchmarks.tables import Measurement, print_measurements
from oceanfs.connections.dialler import LAST_RETRY_S
from oceanfs.overlay.progress_protocol import DEAD_AFTER_S, PROBE_AFTER_S
from testkit.devices import settle, wait_for
from testkit.relays import RelayProcess
from testkit.routers import HostedDevice, Internet, Router

TARGET_S = 5.0
WAYS = {"mapped": "a mapped port", "ipv6": "IPv6", "relay": "the relay"}
AT_REST_S = 3
ASLEEP_S = DEAD_AFTER_S + 2 * PROBE_AFTER_S
"""By then the other device has hung up, and has begun to call in vain."""
_SILENCE = """table inet asleep {
    chain input { type filter hook input priority filter; iifname "eth0" drop; }
    chain output { type filter hook output priority filter; oifname "eth0" drop; }
}"""
_names = (f"file-{number}" for number in count())


@dataclass(frozen=True, slots=True)
class Roamers:
    """A desktop at home, and a laptop that goes between cafés whose routers let no call in."""

    desktop: HostedDevice
    laptop: HostedDevice
    cafes: tuple[Router, Router]

    def seconds_to_cross(self, event: Callable[[], object]) -> float:
        """Times a new file each way, from the end of the event until both can be read on the other device."""
        settle(self.desktop, self.laptop)
        time.sleep(AT_REST_S)
        event()
        began_s, copies = time.monotonic(), []
        for writer, reader in ((self.laptop, self.desktop), (self.desktop, self.laptop)):
            (writer.root / (name := next(_names))).write_text(name)
            copies.append(reader.root / name)
        wait_for(lambda: all(each.exists() and each.read_text() == each.name for each in copies), "the files")
        return time.monotonic() - began_s

    def move(self) -> None:
        self.laptop.host.move_to(next(each for each in self.cafes if not each.lan.has(self.laptop.host)))


def suspend(device: HostedDevice) -> None:
    """Stands in for a suspend: the daemon is frozen, and its machine neither sends nor receives."""
    pid = pid_of(device)
    device.host.nft(_SILENCE)
    os.kill(pid, signal.SIGSTOP)
    try:
        time.sleep(ASLEEP_S + random.uniform(0, LAST_RETRY_S))  # to wake at any point between two calls
        device.host.nft("delete table inet asleep")
    finally:
        os.kill(pid, signal.SIGCONT)


@contextmanager
def roamers(bench: Bench, way: str) -> Iterator[Roamers]:
    """The routers leave the devices only the one way to each other."""
    with closing(Internet()) as internet, bench.fleet() as fleet:
        home = internet.router(mappable=way == "mapped", ipv6="open" if way == "ipv6" else "none")
        cafe = partial(internet.router, "fully-random", ipv6="firewalled")
        desktop, laptop = home.host().device(fleet, "desktop"), home.host().device(fleet, "laptop")
        desktop.init().mount()
        if way == "mapped":
            home.start_miniupnpd("PCP", "NAT-PMP", "UPnP")
        if way == "relay":
            relay = RelayProcess(fleet.directory / "relay", spawn=internet.server().spawn)
            desktop.ctl("config", "relay", relay.address)
        laptop.join(desktop.client.invite()).mount()
        yield Roamers(desktop, laptop, (cafe(), cafe()))


def measure(bench: Bench, ways: tuple[str, ...]) -> Iterator[Measurement]:
    for way in ways:
        with roamers(bench, way) as pair:
            for what, event in (
                ("The laptop changes networks", pair.move),
                ("The laptop wakes", partial(suspend, pair.laptop)),
                ("The desktop wakes", partial(suspend, pair.desktop)),
            ):
                taken_s = [pair.seconds_to_cross(event) for _ in range(bench.rounds)]
                measured = f"{statistics.median(taken_s):.1f} s, at most {max(taken_s):.1f}"
                yield Measurement(f"{what}; by {WAYS[way]}", measured, f"{TARGET_S:g} s", max(taken_s) <= TARGET_S)


@click.command()
@subset_option("--way", WAYS)
@count_option("--rounds", 3, "How often each case is timed.")
@scratch_option()
def command(names: tuple[str, ...], rounds: int, directory: Path) -> bool:
    """Time the first files after a change of network, and after a wake.

    It makes routers in network namespaces, so it needs root, nftables and miniupnpd. It exits with 1 if any round
    misses the target.
    """
    require_namespaces()
    return print_measurements(measure(Bench(directory, rounds=rounds), names))
