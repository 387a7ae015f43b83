"""`tools/bench limits`."""

import time
from pathlib import Path

import click

from benchmarks.bench import Bench
from benchmarks.limits.cases import CASES
from benchmarks.limits.procedure import measure
from benchmarks.limits.report import table
from benchmarks.machine import describe_machine
from benchmarks.options import count_option, scale_option, scratch_option, subset_option


@click.command()
@subset_option("--case", CASES)
@scale_option
@count_option("--rounds", 3, "Repeats of the short timings.")
@scratch_option("Needs 13 GiB free.")
def command(names: tuple[str, ...], scale: float, rounds: int, directory: Path) -> None:
    """Measure volumes at each limit, a tenth of it and a hundredth."""
    started_s = time.monotonic()
    print(f"{describe_machine()}\nTimes are medians of wall time, with the daemon's CPU time in brackets.")
    for name in names:
        with Bench(directory).fleet() as fleet:
            print("\n" + table(measure(CASES[name], fleet, scale, rounds)))
    print(f"\nTook {time.monotonic() - started_s:.0f} s.")
