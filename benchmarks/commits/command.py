"""`tools/bench commits`."""

from pathlib import Path

import click

from benchmarks.bench import Bench
from benchmarks.commits.trials import measure
from benchmarks.options import count_option, scratch_option
from benchmarks.tables import print_measurements
from testkit.commands.program import POSITIVE


@click.command()
@count_option("--commits", 100, "Lone commits by each voter.")
@count_option("--kills", 10, "Kills of each voter.")
@click.option("--seconds", type=POSITIVE, default=10, help="How long eight devices write.")
@scratch_option()
def command(commits: int, kills: int, seconds: float, directory: Path) -> bool:
    """Time commits among three real voters on loopback.

    One writes alone, then one fails, and then eight write. It exits with 1 if a target is missed.
    """
    with Bench(directory).fleet() as fleet:
        return print_measurements(measure(fleet, commits, kills, seconds))
