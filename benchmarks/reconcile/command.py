"""`tools/bench reconcile`."""

import sys
import time
from functools import partial
from pathlib import Path

import click

from benchmarks.bench import Bench
from benchmarks.machine import describe_machine, describe_programs
from benchmarks.namespaces import require_namespaces, run_isolated
from benchmarks.options import count_option, scale_option, scratch_option, subset_option
from benchmarks.reconcile import insertion, rejoin, ring, unchanged

CASES = {"unchanged": unchanged.measure, "insertion": insertion.measure, "rejoin": rejoin.measure, "ring": ring.measure}


def print_case(name: str, bench: Bench) -> None:
    print()
    for row in CASES[name](bench):
        print(row)


@click.command()
@subset_option("--case", CASES)
@scale_option
@count_option("--rounds", 5, "Repeats of the short timings.")
@scratch_option("Needs 3 GiB free.")
def command(names: tuple[str, ...], scale: float, rounds: int, directory: Path) -> None:
    """Measure the cost of catching up, beside rsync and Unison.

    It needs root, to count bytes in a network namespace of its own.
    """
    require_namespaces()
    started_s = time.monotonic()
    print(describe_machine(), describe_programs({"rsync": "rsync --version", "Unison": "unison -version"}))
    for name in names:
        with Bench(directory).place() as place:
            if not run_isolated(partial(print_case, name, Bench(place, scale, rounds))):
                sys.exit(f"The case `{name}` failed.")
    print(f"\nAll trees were as expected. Took {time.monotonic() - started_s:.0f} s.")
