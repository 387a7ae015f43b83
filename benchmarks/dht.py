"""`tools/bench dht`: the production DHT on simulated peers under churn, beside the formulas of the BRICKS paper."""

import math
from pathlib import Path
from statistics import linear_regression

import click

from benchmarks.options import count_option, figures_option, seed_option
from benchmarks.plots import figure
from benchmarks.tables import heading, row
from oceanfs.location.policy import availability_of
from testkit.simulation.dht import trials
from testkit.simulation.dht.trials import COPIES, SuccessRate

SHARES = 0.1, 0.2, 0.3, 0.5, 0.7
TUNINGS = {"without refresh": trials.UNREPAIRED, "with refresh": trials.REPAIRED}
FORMULAS = {
    "Any copy": ("1 - (1 - p)^R", lambda share: availability_of(share, COPIES)),
    "The newest version": ("lower bound, 1 - (1 - P(S1))^R", trials.newest_bound),
}
TARGET, PASSES = 0.999, 8


def success(peers: int, records: int, seed: int, path: Path) -> None:
    measured = {
        name: [trials.success(peers, share, records, settings, seed) for share in SHARES]
        for name, settings in TUNINGS.items()
    }
    smooth = [step / 100 for step in range(5, 76)]
    with figure(path, panels=2) as panels:
        for kind, (axes, (title, (label, formula))) in enumerate(zip(panels, FORMULAS.items(), strict=True)):
            axes.plot(smooth, list(map(formula, smooth)), marker="", label=label)
            columns = {name: [pair[kind] for pair in pairs] for name, pairs in measured.items()}
            for name, tallies in columns.items():
                errors = [[abs(each.share - each.interval()[end]) for each in tallies] for end in (0, 1)]
                axes.errorbar(SHARES, [each.share for each in tallies], errors, linestyle="", capsize=2, label=name)
            axes.set(title=f"{title}: {peers:,} peers, R = {COPIES}", xlabel="Share of time online, p")
            axes.set(ylabel="Reads that succeed, with 95% intervals", ylim=(0, 1.03))
            print(f"{title}, {records} reads each:\n\n{heading('Online', 'Formula', *columns)}")
            for share, *tallies in zip(SHARES, *columns.values(), strict=True):
                print(row(f"{share:.0%}", f"{formula(share):.1%}", *(f"{each.share:.1%}" for each in tallies)))
            print()


def hops(peers: int, lookups: int, seed: int, path: Path) -> None:
    sizes = [peers >> halvings for halvings in range(5, -1, -1) if peers >> halvings > 1]
    means = [trials.hops(size, lookups, seed) for size in sizes]
    slope, start = linear_regression(list(map(math.log2, sizes)), means)
    with figure(path) as (axes,):
        fitted = [start + slope * math.log2(size) for size in sizes]
        axes.plot(sizes, fitted, marker="", label=f"{slope:.2f} log2(peers) {start:+.2f}")
        axes.plot(sizes, means, linestyle="", label=f"mean of {lookups} lookups")
        axes.set(title="Hops to the nearest peer", xlabel="Peers", ylabel="Hops", xscale="log", ylim=0)
        axes.set_xticks(sizes, map(str, sizes))
        axes.minorticks_off()
    print("Hops:", ", ".join(f"{mean:.2f} with {size}" for size, mean in zip(sizes, means, strict=True)))


def is_met(tally: SuccessRate) -> bool:
    low, high = tally.interval()
    print(f"Any copy at 50% online: {tally.hits:,} of {tally.reads:,}; 95% interval {low:.3%} to {high:.3%}.")
    return tally.share >= TARGET


@click.command()
@count_option("--peers", 1000, "How many to simulate.", click.IntRange(100, 10_000))
@count_option("--records", 150, "Records for each point.")
@count_option("--reads", 4800, "Reads to hold against the target.", click.IntRange(min=PASSES))
@seed_option
@figures_option("--directory")
def command(peers: int, records: int, reads: int, seed: int, figures: Path) -> bool:
    """Draw the DHT's availability and hops against the BRICKS paper.

    Every run is seeded. It exits with 1 if the target is missed.
    """
    success(peers, records, seed, figures / "dht-success.svg")
    hops(peers, records, seed, figures / "dht-hops.svg")
    return is_met(trials.endurance(peers, reads // PASSES, PASSES, seed))
