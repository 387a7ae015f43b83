"""`tools/simulate elections`."""

import gc
from collections import Counter, defaultdict

import click

from testkit.commands.seeds import break_rules, broken_option, first_option, run_seeds, seeds_option, trace_option
from testkit.simulation.elections.broken_rules import BROKEN_RULES, first_catch
from testkit.simulation.elections.scenario import simulate


@click.command()
@seeds_option(None, "1000, or 1 with --trace")
@first_option
@trace_option
@click.option("--real-signatures", is_flag=True, help="Use Ed25519 rather than its stand-in.")
@broken_option
def command(seeds: int | None, first: int, trace: bool, real_signatures: bool, broken: bool) -> bool:
    """Run elections among voters that crash, part and lie."""
    gc.set_threshold(100_000)  # which saves a tenth of the time
    chosen = range(first, first + (seeds or (1 if trace else 1000)))
    if broken:
        return break_rules(((rule.apply.__name__, rule.failure, rule) for rule in BROKEN_RULES), first_catch, chosen)
    rounds, recoveries_s = {0}, defaultdict[str, list[float]](list)

    def run(seed: int) -> Counter[str]:
        outcome = simulate(seed, print if trace else None, real_signatures=real_signatures)
        rounds.add(outcome.highest_round)
        if outcome.recovery_s is not None:
            kind = "Byzantine" if outcome.byzantine else "ordinary"
            recoveries_s[f"{kind}, {'in pairs' if outcome.in_pairs else 'connected'}"].append(outcome.recovery_s)
        return Counter(outcome.counts, elections=outcome.elections)

    all_passed = run_seeds(run, chosen, f"elections --trace{' --real-signatures' * real_signatures}", trace=trace)
    print(f"highest round {max(rounds)}")
    for label, times_s in sorted(recoveries_s.items()):
        times_s.sort()
        print(
            f"virtual time to recover, {label} ({len(times_s)} seeds): median {times_s[len(times_s) // 2]:.2f} s, "
            f"99th percentile {times_s[len(times_s) * 99 // 100]:.1f} s, worst {times_s[-1]:.1f} s"
        )
    return all_passed
