"""A new device's first sync, from before `join` until all is on its disk, beside `rsync -a` into an empty directory."""

import filecmp
import random
import shutil
import socket
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.file_trees import build, path_of
from benchmarks.speed.report import DAEMONS_CPU, OCEANFS, Row, Table
from benchmarks.speed.steps import cpu_of, replicate, timed, write_random
from benchmarks.synchronizers import Rsync
from testkit.devices import Device, wait_for

LARGE_MIB, SMALL_FILES, SMALL_BYTES = 1024, 100_000, 1024
CHECKED_FILES = 200
TARGET = 2


def measure_large(bench: Bench) -> Iterator[Table]:
    (source := bench.directory / "source").mkdir()
    write_random(source / "large", size_mib := bench.scaled(LARGE_MIB))
    yield _race(bench, source, f"One file of {size_mib:,} MiB", ["large"])


def measure_small(bench: Bench) -> Iterator[Table]:
    build(source := bench.directory / "source", files := bench.scaled(SMALL_FILES), SMALL_BYTES)
    checked = [path_of(number) for number in random.choices(range(files), k=CHECKED_FILES)]
    yield _race(bench, source, f"{files:,} files of 1 KiB", checked)


def _race(bench: Bench, source: Path, label: str, checked: list[str]) -> Table:
    samples = defaultdict(list)
    with bench.fleet() as fleet, _rsync_of(source, bench.directory) as rsync:
        holder = fleet.founder()
        holder.client.import_tree(source)
        replicate(holder)
        for turn in range(bench.rounds):
            newcomer, token = fleet.device(f"new-{turn}"), holder.client.invite(voter=False)
            before_s = cpu_of(holder)
            samples[OCEANFS].append(timed(newcomer.join, token) + timed(replicate, newcomer))
            spent_s = cpu_of(holder, newcomer) - before_s
            _check_and_discard(newcomer, source, checked)
            rsync.remote.mkdir()
            samples[Rsync.name].append(timed(rsync.push))
            samples[DAEMONS_CPU].append(spent_s)
            shutil.rmtree(rsync.remote)
    return Table("First sync, s", [Row(label, dict(samples)).ratio_under(TARGET, Rsync.name)])


def _check_and_discard(newcomer: Device, source: Path, checked: list[str]) -> None:
    newcomer.go_offline()
    _, different, unreadable = filecmp.cmpfiles(source, newcomer.mount().root, checked, shallow=False)
    assert not different + unreadable, f"{newcomer.name} lacks {different + unreadable}"
    newcomer.stop()
    assert not (complaints := newcomer.complaints()), complaints
    shutil.rmtree(newcomer.state)


@contextmanager
def _rsync_of(source: Path, place: Path) -> Iterator[Rsync]:
    rsync = Rsync(source, place)
    with subprocess.Popen(rsync.server(), stdin=subprocess.DEVNULL) as server:
        try:
            wait_for(lambda: _answers(rsync.address), "rsync's daemon")
            yield rsync
        finally:
            server.kill()


def _answers(address: str) -> bool:
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0
