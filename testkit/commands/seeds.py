"""Runs a simulation over a range of seeds, as it is or with each of its rules broken in turn."""

import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import click

from testkit.commands.program import COUNT
from testkit.simulation.broken_rule import BrokenRule, first_catch_by

Rule = TypeVar("Rule")
REPORT_EVERY = 5000

first_option = click.option("--first", type=click.IntRange(min=0), default=0, metavar="SEED", help="The first seed.")
trace_option = click.option("--trace", is_flag=True, help="Print every event.")
broken_option = click.option("--broken", is_flag=True, help="Break each rule in turn, and find a seed that shows it.")


def seeds_option(default: int | None, shown: str | bool = True) -> Callable:
    return click.option(
        "--seeds", type=COUNT, default=default, show_default=shown, metavar="N", help="How many to run."
    )


def run_seeds(simulate: Callable[[int], Counter[str]], seeds: range, replay: str, *, trace: bool = False) -> bool:
    """Prints each failure and the total of each kind of event. `replay` is the subcommand that runs one seed again."""
    events, passed = Counter[str](), 0
    for done, seed in enumerate(seeds, start=1):
        try:
            events.update(simulate(seed))
            passed += 1
        except BrokenPipeError:
            raise
        except (Exception, SystemExit) as failure:
            if trace:
                traceback.print_exc()
            print(f"seed {seed}: {type(failure).__name__}: {failure}\n  replay: tools/simulate {replay} --first {seed}")
        if done == len(seeds):
            print("".join(f"{count:10} {what}\n" for what, count in sorted(events.items())), end="")
        if done == len(seeds) or done % REPORT_EVERY == 0:
            print(f"{passed} of {done} seeds passed in {time.process_time():.0f} s of CPU")
    return passed == len(seeds)


def break_rules(
    rules: Iterable[tuple[str, type, Rule]], first_catch: Callable[[Rule, range], int | None], seeds: range
) -> bool:
    """Whether some seed notices each broken rule. A rule comes with its name and the failure that should show it."""
    catches = []
    for name, failure, rule in rules:
        catches.append(seed := first_catch(rule, seeds))
        print(f"{name}: {'not caught' if seed is None else f'{failure.__name__} at seed {seed}'}")
    return None not in catches


def seeded_command(name: str, summary: str, simulate: Callable, rules: list[BrokenRule]) -> click.Command:
    """Returns the subcommand of a simulation that takes only a seed, and a function to print its events with."""

    @click.command(help=summary)
    @seeds_option(None, "1000, or 1 with --trace")
    @first_option
    @trace_option
    @broken_option
    def command(seeds: int | None, first: int, trace: bool, broken: bool) -> bool:
        chosen = range(first, first + (seeds or (1 if trace else 1000)))
        if broken:
            return break_rules(((r.name, r.failure, r) for r in rules), partial(first_catch_by, simulate), chosen)
        return run_seeds(lambda seed: simulate(seed, print if trace else None), chosen, f"{name} --trace", trace=trace)

    return command
