"""`tools/simulate locks`."""

import click

from testkit.commands.seeds import break_rules, broken_option, first_option, run_seeds, seeds_option, trace_option
from testkit.simulation.locks.broken_rules import BROKEN_RULES, first_catch
from testkit.simulation.locks.scenario import simulate


@click.command()
@seeds_option(None, "1000, or 1 with --trace")
@first_option
@trace_option
@broken_option
def command(seeds: int | None, first: int, trace: bool, broken: bool) -> bool:
    """Check that file locks exclude, show what was written and take turns, through faults."""
    chosen = range(first, first + (seeds or (1 if trace else 1000)))
    if broken:
        return break_rules(((rule.name, rule.failure, rule) for rule in BROKEN_RULES), first_catch, chosen)
    return run_seeds(lambda seed: simulate(seed, print if trace else None), chosen, "locks --trace", trace=trace)
