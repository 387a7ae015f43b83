"""`tools/simulate model`."""

import sys
import time

import click

from testkit.model import spin


@click.command()
@click.option("--run-offs", type=click.IntRange(1, 8), default=2, metavar="N", help="The most in one election.")
@click.option("--candidates", type=click.IntRange(2, 6), default=3, metavar="N", help="How many stand.")
@click.option("--equal", is_flag=True, help="Only equal weights, rather than all six kinds.")
def command(run_offs: int, candidates: int, equal: bool) -> None:
    """Search every state of the spin model of an election.

    The bounds are larger than those of the tests.
    """
    started_s, bounds = time.monotonic(), {"RUN_OFFS": run_offs, "CANDIDATES": candidates}
    try:
        found = spin.search(spin.ELECTION.read_text(), WEIGHTINGS=1 if equal else 6, **bounds)
    except (FileNotFoundError, RuntimeError) as error:
        sys.exit(str(error))
    if found.violated:
        sys.exit(f"The property {found.violated} does not hold.")
    print(f"Both properties hold in all {found.states:,} states. Took {time.monotonic() - started_s:.0f} s.")
