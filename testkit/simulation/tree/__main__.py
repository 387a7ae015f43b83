"""Runs the tree's simulation over a range of seeds: python -m testkit.simulation.tree. See docs/tree-figures.md."""

import argparse
import sys
from collections import Counter

from testkit.simulation.tree.broken_rules import BROKEN_RULES, first_catch
from testkit.simulation.tree.scenario import simulate


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000, metavar="N", help="how many to run (default: 1000)")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first seed (default: 0)")
    parser.add_argument("--trace", action="store_true", help="print every event of the first seed")
    parser.add_argument("--broken", action="store_true", help="break each rule in turn, and find a seed that shows it")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    seeds = range(options.first, options.first + (1 if options.trace else options.seeds))
    counts, failures = Counter[str](), 0
    for rule in BROKEN_RULES if options.broken else ():
        failures += (seed := first_catch(rule, seeds)) is None
        print(f"{rule.name}: {'not caught' if seed is None else f'{rule.failure.__name__} at seed {seed}'}", flush=True)
    for seed in () if options.broken else seeds:
        try:
            counts += simulate(seed, print if options.trace else None)
        except AssertionError as failure:
            failures += 1
            print(f"seed {seed}: {type(failure).__name__}: {failure}", flush=True)
    print(*(f"{count:10} {what}" for what, count in sorted(counts.items())), f"{failures} failed", sep="\n")
    return not failures


if __name__ == "__main__":
    sys.exit(not main())
