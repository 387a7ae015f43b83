"""`tools/bench tree`."""

from collections.abc import Iterator
from pathlib import Path

import click

from benchmarks.bench import Bench
from benchmarks.options import SCRATCH, count_option, figures_option, seed_option
from benchmarks.tables import Measurement, print_measurements
from benchmarks.tree import report
from testkit.commands.program import FiniteRange

PARTS = "streaming", "collaboration", "costs", "daemons"


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@count_option("--devices", 100, "Whole simulated devices.", click.IntRange(report.FEW + 1, 997))
@count_option("--crowd", 1000, "Devices in the replay.", click.IntRange(min=6))
@count_option("--daemons", 20, "Real daemons.", click.IntRange(min=6))
@click.option("--seconds", type=FiniteRange(min=5), default=30, help="The length of each workload.")
@seed_option
@figures_option("--figures")
def command(
    parts: tuple[str, ...], devices: int, crowd: int, daemons: int, seconds: float, seed: int, figures: Path
) -> bool:
    """Measure the dissemination tree, simulated and on real daemons.

    It runs every part unless some are named, and exits with 1 if a target is missed.
    """

    def measure(part: str) -> Iterator[Measurement]:
        if part == "costs":
            yield from report.costs()
        elif part == "daemons":
            with Bench(SCRATCH).fleet() as fleet:
                yield from report.daemons(fleet, daemons, seconds, figures)
        else:
            workload = report.streaming if part == "streaming" else report.collaboration
            yield from workload(devices, crowd, seconds, seed, figures)

    return print_measurements(each for part in parts or PARTS for each in measure(part))
