"""The three figures, and their numbers as Markdown tables."""

from pathlib import Path

from benchmarks.deno.commits import CERTIFY_ALL, COMMIT, SCHEMES, WIN, Intervals
from benchmarks.deno.convergence import Curves
from benchmarks.plots import figure
from benchmarks.tables import markdown

Commits = dict[int, dict[str, Intervals]]
PAPER_SAVING_PERCENT = 30, 40


def saving_percent(means: dict[str, Intervals], scheme: str) -> float:
    """Of the time that certify-all takes to its first commit."""
    return 100 * (1 - means[scheme].first / means[CERTIFY_ALL].first)


def draw_commits(path: Path, commits: Commits) -> None:
    with figure(path, 2) as panels:
        for axes, which in zip(panels, ("first", "last"), strict=True):
            for scheme in SCHEMES:
                axes.plot(list(commits), [getattr(means[scheme], which) for means in commits.values()], label=scheme)
            top = 1.05 * max(each.last for means in commits.values() for each in means.values())
            axes.set(title=f"Until the {which} server", xlabel="servers", ylabel="intervals", ylim=(0, top))
            axes.set_xticks(list(commits))


def draw_savings(path: Path, pulled: Commits, pushed: Commits) -> None:
    with figure(path, 2) as panels:
        for axes, commits, verb in zip(panels, (pulled, pushed), ("pull", "push"), strict=True):
            for scheme in (WIN, COMMIT):
                axes.plot(list(commits), [saving_percent(means, scheme) for means in commits.values()], label=scheme)
            axes.axhspan(*PAPER_SAVING_PERCENT, alpha=0.12, linewidth=0, label="the paper, for the win")
            axes.axhline(0, color="black", linewidth=0.8, marker="")
            axes.set(title=f"Time saved over certify-all, when callers {verb}", xlabel="servers", ylim=(-5, 75))
            axes.set(ylabel="% of intervals until the first server", xticks=list(commits))


def draw_convergence(path: Path, curves: dict[int, Curves]) -> None:
    with figure(path) as (axes,):
        for voters, each in curves.items():
            axes.plot(each.allowed, markevery=20, label=f"{voters} voters")
        fewest = min(curves)
        axes.plot(curves[fewest].refused, "--", markevery=20, label=f"{fewest}, one target over half")
        axes.set(title="Distance of a voter's weight from its target", xlabel="exchanges", yscale="log")
        axes.set(ylabel="mean, as a share of all weight", ylim=(1e-5, 5))
        axes.legend(loc="upper right", ncols=2)


def commit_table(commits: Commits) -> str:
    rows = [["Servers", *(name[0].upper() + name[1:] for name in SCHEMES), "Win saves", "Commit saves"]]
    for servers, means in commits.items():
        spans = (f"{means[scheme].first:.1f} / {means[scheme].last:.1f}" for scheme in SCHEMES)
        rows.append([str(servers), *spans, *(f"{saving_percent(means, each):.0f}%" for each in (WIN, COMMIT))])
    return markdown(*rows)


def convergence_table(curves: dict[int, Curves]) -> str:
    rows = [["Voters", "Exchanges to a tenth of the distance", "To a hundredth"]]
    for voters, each in curves.items():
        rows.append([str(voters), *(_exchanges_to(share, each.allowed) for share in (0.1, 0.01))])
    return markdown(*rows)


def _exchanges_to(share: float, curve: list[float]) -> str:
    return next((str(step) for step, distance in enumerate(curve) if distance <= share * curve[0]), "not reached")
