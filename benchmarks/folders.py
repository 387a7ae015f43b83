"""`tools/bench folders`: the memory and CPU time that idle folders take together, counting all their processes."""

import os
import re
import statistics
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import click

from benchmarks.bench import Bench
from benchmarks.machine import cpu_s
from benchmarks.namespaces import require_namespaces, run_isolated
from benchmarks.options import count_option, scratch_option
from benchmarks.tables import Measurement, print_measurements
from testkit.devices import CTL, NO_DESKTOP, Argument, Device, Fleet, settle, wait_until_connected
from testkit.routers import Host, Internet

TARGET_FOLDERS, TARGET_MIB, TARGET_PERCENT = 10, 300, 1.0
FILES, FILE_BYTES = 100, 10_000


@dataclass(frozen=True, slots=True)
class Machine:
    """One user's machine, whose commands all have the same environment, with every setting at its default."""

    host: Host
    home: Path

    def ctl(self, device: Device, *arguments: Argument) -> None:
        environment = {"PATH": os.environ["PATH"], "HOME": str(self.home), **NO_DESKTOP}
        self.host.run(CTL, "--state", device.state, *arguments, env=environment)

    def processes(self) -> list[int]:
        network, found = os.stat(self.host.namespace_path), []
        for link in Path("/proc").glob("[0-9]*/ns/net"):
            with suppress(OSError):
                found += [int(link.parts[2])] * os.path.samestat(link.stat(), network)
        return found


def add_folder(fleet: Fleet, here: Machine, there: Machine) -> None:
    """Mounts a new folder on both machines, and writes to it on each."""
    number = len(fleet.devices) // 2
    own, peer = fleet.device(f"own{number}"), fleet.device(f"peer{number}")
    here.ctl(own, "init", "--name", own.name)
    here.ctl(own, "mount", own.root)
    there.ctl(peer, "join", own.client.invite(), "--name", peer.name)
    there.ctl(peer, "mount", peer.root)
    wait_until_connected(own, peer)
    for index in range(FILES):
        ((own, peer)[index % 2].root / f"file{index}").write_bytes(os.urandom(FILE_BYTES))
    settle(own, peer)
    assert sum(len(file.read_bytes()) for file in own.root.glob("file*")) == FILES * FILE_BYTES


def summed_mib(pids: list[int], field: str) -> float:
    texts = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(re.findall(rf"^{field}:\s*(\d+)", text, re.MULTILINE)[0]) for text in texts) / 1024


def cpu_percent(pids: list[int], watched_s: int) -> float:
    before_s = sum(map(cpu_s, pids))
    time.sleep(watched_s)
    return 100 * (sum(map(cpu_s, pids)) - before_s) / watched_s


def own_pss_mib(pids: list[int]) -> float:
    """PSS as on a machine of their own: the peers here would otherwise bear a part of each library's pages."""
    resident_kib: dict[tuple[str, ...], int] = {}
    for pid in pids:
        for mapping in re.split(r"\n(?=[0-9a-f]+-)", Path(f"/proc/{pid}/smaps").read_text()):
            sizes = {name: int(kib) for name, kib in re.findall(r"^(Rss|Anonymous):\s*(\d+)", mapping, re.MULTILINE)}
            part = tuple(mapping.split(maxsplit=5)[1:5])  # of a file: permissions, offset, disk and inode
            resident_kib[part] = max(resident_kib.get(part, 0), sizes["Rss"] - sizes["Anonymous"])
    return summed_mib(pids, "Pss_Anon") + sum(resident_kib.values()) / 1024


def measure(bench: Bench, folders: int, watched_s: int) -> Iterator[Measurement]:
    with closing(Internet()) as internet, bench.fleet() as fleet:
        home = internet.router()
        here, there = (Machine(home.host(), fleet.directory / name) for name in ("here", "there"))
        for count in sorted({1, folders}):
            while len(fleet.devices) < 2 * count:
                add_folder(fleet, here, there)
            time.sleep(watched_s)
            pids = here.processes()
            percent = statistics.median(cpu_percent(pids, watched_s) for _ in range(bench.rounds))
            used_mib, case = own_pss_mib(pids), f"{count} idle, in {len(pids)} processes"
            memory, cpu = (f"{case}: PSS", f"{used_mib:.0f} MiB"), (f"{case}: CPU", f"{percent:.2f}% of a core")
            if count == TARGET_FOLDERS:
                yield Measurement(*memory, f"{TARGET_MIB} MiB", used_mib < TARGET_MIB)
                yield Measurement(*cpu, f"{TARGET_PERCENT:g}%", percent < TARGET_PERCENT)
            else:
                yield from (Measurement(*memory), Measurement(*cpu))
            yield Measurement(f"{case}: RSS", f"{summed_mib(pids, 'Rss'):.0f} MiB")


def report(bench: Bench, folders: int, watched_s: int) -> None:
    if not print_measurements(measure(bench, folders, watched_s)):
        raise SystemExit(1)


@click.command()
@count_option("--folders", TARGET_FOLDERS, "How many are measured together, after one alone.")
@count_option("--seconds", 30, "How long they rest, and how long each round then watches them.")
@count_option("--rounds", 3, "The CPU time is the median of this many.")
@scratch_option()
def command(folders: int, seconds: int, rounds: int, directory: Path) -> bool:
    """Measure the memory and CPU time of idle folders, each mounted and connected to a peer.

    It makes two machines in network namespaces, so it needs root and nftables. It exits with 1 if ten folders miss a
    target.
    """
    require_namespaces()
    return run_isolated(partial(report, Bench(directory, rounds=rounds), folders, seconds))
