"""`tools/bench deno`."""

from pathlib import Path

import click

from benchmarks.deno import report
from benchmarks.deno.commits import mean_intervals
from benchmarks.deno.convergence import mean_distances
from benchmarks.options import count_option, figures_option

SERVERS = 3, 5, 7, 9, 11, 15, 21, 27
VOTERS, EXCHANGES = (3, 5, 9, 15), 160


@click.command()
@count_option("--trials", 500, "Trials for each point.")
@figures_option("--directory")
def command(trials: int, figures: Path) -> None:
    """Draw the three figures of the Deno paper from the voting code.

    Every run is seeded. It also prints the figures' numbers.
    """
    pulled, pushed = ({n: mean_intervals(n, trials, pull=pull) for n in SERVERS} for pull in (True, False))
    curves = {voters: mean_distances(voters, trials, EXCHANGES) for voters in VOTERS}
    report.draw_commits(figures / "deno-intervals.svg", pulled)
    report.draw_savings(figures / "deno-savings.svg", pulled, pushed)
    report.draw_convergence(figures / "deno-convergence.svg", curves)
    print(f"Mean intervals until the first / last server, when callers pull:\n\n{report.commit_table(pulled)}\n")
    print(f"When they push:\n\n{report.commit_table(pushed)}\n\n{report.convergence_table(curves)}")
