"""`tools/simulate collection`. A seed takes the same course twice only with the hash seed that the launcher fixes."""

import logging

import click

from testkit.commands.program import POSITIVE
from testkit.commands.seeds import break_rules, broken_option, first_option, run_seeds, seeds_option
from testkit.simulation.collection.broken_rules import BROKEN_RULES, first_catch
from testkit.simulation.collection.scenario import STORM_S, simulate


@click.command()
@seeds_option(100)
@first_option
@click.option("--seconds", type=POSITIVE, default=STORM_S, help="Virtual seconds of faults.")
@broken_option
def command(seeds: int, first: int, seconds: float, broken: bool) -> bool:
    """Race garbage collection against writers."""
    logging.getLogger().addHandler(logging.NullHandler())
    chosen = range(first, first + seeds)
    if broken:
        return break_rules(((rule.__name__, BROKEN_RULES[rule][0], rule) for rule in BROKEN_RULES), first_catch, chosen)
    return run_seeds(lambda seed: simulate(seed, seconds), chosen, f"collection --seconds {seconds} --seeds 1")
