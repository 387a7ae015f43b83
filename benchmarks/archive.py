"""`tools/bench archive`: the speed and the cost of an archive in six directories, of which any four recover it."""

import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import click
from blake3 import blake3

from benchmarks.bench import Bench
from benchmarks.machine import children_cpu_s, cpu_s
from benchmarks.options import count_option, scratch_option
from benchmarks.tables import Measurement, print_measurements
from testkit.archives import bytes_in, objects_in, unplugged
from testkit.devices import ANY_PORT, Fleet

FILE_BYTES = 32 << 20
MIN_MB_PER_S, MAX_COST = 100, 1.6


def digest_of(folder: Path) -> bytes:
    digest = blake3()
    for path in sorted(folder.iterdir()):
        digest.update(path.read_bytes())
    return digest.digest()


def total_cpu_s(daemon: int | None) -> float:
    """The CPU time of that process, and of the commands that have ended."""
    return (0 if daemon is None else cpu_s(daemon)) + children_cpu_s()


def uncache(*targets: Path) -> None:
    """Only these files, which are synced already."""
    for path in objects_in(*targets):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure(fleet: Fleet, files: int) -> Iterator[Measurement]:
    def timed(case: str, work: Callable[[], object], *, has_target: bool = True) -> Measurement:
        started_s, before_s = time.monotonic(), total_cpu_s(ann.pid())
        work()
        rate, spent_s = size_bytes / 1e6 / (time.monotonic() - started_s), total_cpu_s(ann.pid()) - before_s
        return Measurement(
            case,
            f"{rate:.0f} MB/s, {spent_s * 1e9 / size_bytes:.1f} s of CPU a GB",
            f"{MIN_MB_PER_S} MB/s" * has_target,
            rate >= MIN_MB_PER_S * has_target,
        )

    def check(folder: Path) -> None:
        if digest_of(folder) != written:
            sys.exit(f"{folder} is not what was written")

    ann, size_bytes = fleet.founder().mount(), files * FILE_BYTES
    key, targets = fleet.directory / "key", [fleet.directory / f"target-{number}" for number in range(6)]
    ann.client.export_key(key)
    (source := fleet.directory / "source").mkdir()
    for number in range(files):
        (source / str(number)).write_bytes(blake3(number.to_bytes(8)).digest(FILE_BYTES))
    written = digest_of(source)
    ann.client.import_tree(source)
    shutil.rmtree(source)
    ann.sync()

    yield timed("Archiving", lambda: (ann.client.archive_set(4, targets), ann.client.archive_now()))
    cost, objects = bytes_in(*targets) / size_bytes, len(objects_in(*targets))
    yield Measurement(
        "Cost of 4 of 6", f"{cost:.3f} times, in {objects} objects", f"{MAX_COST} times", cost <= MAX_COST
    )
    uncache(*targets)
    yield timed("Offloading", ann.client.archive_offload, has_target=False)
    yield Measurement("State after offloading", f"{bytes_in(ann.state) / 1e6:.1f} MB of {size_bytes / 1e6:.0f} MB")
    for case, away in (("Reading offloaded files", []), ("The same, with two targets away", targets[:2])):
        ann.stop()
        uncache(*targets)
        with unplugged(*away):
            ann.mount()
            yield timed(case, lambda: check(ann.root), has_target=False)
    ann.stop()

    for name, case, chosen in (
        ("data", "Recovery from the first four", targets[:4]),
        ("parity", "Recovery from the last four", targets[2:]),
    ):
        heir = fleet.device(name)
        uncache(*targets)
        yield timed(case, partial(heir.ctl, "recover", "--key", key, "--listen", ANY_PORT, *chosen))
        check(heir.mount().root)
        heir.stop()
        shutil.rmtree(heir.state / "store")


@click.command()
@count_option("--files", 32, "Files of 32 MiB of random bytes.")
@scratch_option()
def command(files: int, directory: Path) -> bool:
    """Time archiving, offloading, reading and recovery.

    It exits with 1 if a target is missed.
    """
    with Bench(directory).fleet() as fleet:
        return print_measurements(measure(fleet, files))
