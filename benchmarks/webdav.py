"""`tools/bench webdav`: rclone against `serve`, and against `rclone serve webdav` over the mount."""

import random
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from benchmarks.bench import Bench
from benchmarks.file_trees import build
from benchmarks.machine import pid_of
from benchmarks.options import count_option, scratch_option
from benchmarks.tables import Measurement, print_measurements
from oceanfs.net.address import Address
from testkit.devices import Device, free_address, run, wait_for
from testkit.webdav import rclone_environment, serve, server_pid

FILE_BYTES = 4096
MIN_SHARE = 0.5
MAX_MEMORY_MIB = 512


def write_large(file: Path, size_mib: int) -> None:
    file.parent.mkdir()
    generator = random.Random(0)
    with file.open("wb") as large:
        for _ in range(size_mib):
            large.write(generator.randbytes(1 << 20))


def peak_mib(pid: int) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) >> 10


@contextmanager
def rclone_server(device: Device, program: str) -> Iterator[dict[str, str]]:
    address = Address.parse(free_address())
    environment = rclone_environment(f"http://{address}/", "user", "password", program)
    command = [program, "serve", "webdav", "-q", device.root, f"--addr={address}", "--user=user", "--pass=password"]

    def is_listening() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((address.host, address.port)) == 0

    with subprocess.Popen(command, env=environment) as server:
        try:
            wait_for(is_listening, "rclone to listen")
            yield environment
        finally:
            server.terminate()


def timings(program: str, environment: dict[str, str], sources: dict[str, Path]) -> dict[str, float]:
    taken_s = {}
    for what, source in sources.items():
        for verb in (["copy"], ["check", "--download"]):
            started_s = time.perf_counter()
            run(program, *verb, "--retries=1", source, f"dav:{source.name}", env=environment, timeout=3600)
            taken_s[f"`rclone {' '.join(verb)}`, {what}"] = time.perf_counter() - started_s
    return taken_s


def measure(bench: Bench, program: str, sources: dict[str, Path]) -> Iterator[Measurement]:
    with bench.fleet() as fleet:
        access = serve(device := fleet.founder().mount())
        own_s = timings(program, rclone_environment(access.url, access.user, access.password, program), sources)
        peaks_mib = {"server": peak_mib(server_pid(device)), "daemon": peak_mib(pid_of(device))}
    with bench.fleet() as fleet, rclone_server(fleet.founder().mount(), program) as environment:
        other_s = timings(program, environment, sources)
    for what, taken_s in own_s.items():
        share = other_s[what] / taken_s
        figure = f"{taken_s:.1f} s against {other_s[what]:.1f} s: {share:.2f} times the speed"
        yield Measurement(what, figure, f"{MIN_SHARE:g} times", share >= MIN_SHARE)
    for process, mib in peaks_mib.items():
        yield Measurement(f"Peak memory of the {process}", f"{mib} MiB", f"{MAX_MEMORY_MIB} MiB", mib < MAX_MEMORY_MIB)


@click.command()
@count_option("--files", 10_000, "How many small files to copy.")
@count_option("--large-mib", 4096, "The size of the one large file.")
@click.option("--rclone", "program", metavar="PROGRAM", default="rclone", help="Default: the one on PATH.")
@scratch_option()
def command(files: int, large_mib: int, program: str, directory: Path) -> bool:
    """Copy files by WebDAV, check every byte, and compare with `rclone serve webdav` over the mount.

    Each server has a new, mounted device. An rclone before 1.63 makes at most 100 requests a second, which hides the
    difference for small files. It exits with 1 if a target is missed.
    """
    with (bench := Bench(directory)).place() as place:
        build(place / "small", files, FILE_BYTES)
        write_large(place / "large/file", large_mib)
        sources = {f"{files:,} files of 4 KiB": place / "small", f"one of {large_mib:,} MiB": place / "large"}
        return print_measurements(measure(bench, program, sources))
