"""Runs each part, plots it, and holds its figures against their targets."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import mean, median

from matplotlib.axes import Axes

from benchmarks.plots import figure
from benchmarks.tables import Measurement
from benchmarks.tree import workloads
from benchmarks.tree.costs import measure_costs
from benchmarks.tree.daemons import time_daemons
from benchmarks.tree.replay import Replay
from oceanfs.history.roster import Role
from testkit.devices import Fleet
from testkit.simulation.cluster import Cluster, run_cluster
from testkit.simulation.tree_results import Reattachment, Run, TreePosition

FEW, BYTES_RATIO, ORPHAN_S = 10, 1.5, 2
JOIN_S, LOOPBACK_S, INVALIDATION_BYTES, CHECK_S = 0.05, 0.05, 400, 0.001
WRITE_SHARES = 0.1, 0.5, 0.9
CLIENT_EVERY = 5
_GROUPS = {"BlockPush": "blocks", "Blocks": "blocks", "NewLinks": "places and links"}


def streaming(readers: int, crowd: int, duration_s: float, seed: int, figures: Path) -> Iterator[Measurement]:
    async def experiment(cluster: Cluster) -> tuple[Run, Reattachment]:
        await workloads.prepare(cluster)
        return await workloads.stream(cluster, duration_s), await workloads.kill(cluster)

    runs, reattachments = dict[int, Run](), dict[int, Reattachment]()
    for count in (FEW, readers):
        runs[count], reattachments[count] = run_cluster([Role.READER] * count, seed, experiment)
        what, run = f"Streaming, {count} readers", runs[count]
        yield Measurement(f"{what}: the voters send", f"{run.voters_bytes.total():,} bytes for {run.commits} commits")
        yield from (*_spreading(what, run), *_reattachment(what, reattachments[count]))
    ratio = _per_commit(runs[readers]).total() / _per_commit(runs[FEW]).total()
    what = f"The voters' bytes a commit, {readers} readers over {FEW}"
    yield Measurement(what, f"{ratio:.2f}", f"at most {BYTES_RATIO}", ratio <= BYTES_RATIO)
    replay, what = Replay(crowd, seed), f"Streaming, replayed to {crowd:,}"
    replayed, reattached = replay.play(runs[readers]), replay.kill()
    yield from (*_spreading(what, replayed), *_reattachment(what, reattached))
    with figure(figures / "tree-streaming.svg", 3) as (sent, delays, orphans):
        _plot_bytes(sent, runs)
        _plot_delays(delays, {f"{readers} whole devices": runs[readers], f"{crowd:,} replayed": replayed})
        _plot_shares(orphans, reattachments[readers].orphans_s, f"{readers} whole devices")
        _plot_shares(orphans, reattached.orphans_s, f"{crowd:,} replayed")
        orphans.axvline(ORPHAN_S, color="#555555", linestyle=":", marker="", label="target")
        orphans.set(title="A third die at once", xlabel="from noticing to a new place, s", ylabel="% of orphans")
        orphans.set_xlim(left=0)


def collaboration(devices: int, crowd: int, duration_s: float, seed: int, figures: Path) -> Iterator[Measurement]:
    async def experiment(cluster: Cluster) -> dict[tuple[bool, float], Run]:
        await workloads.prepare(cluster)
        work = partial(workloads.collaborate, cluster, duration_s)
        return {(pushes, each): await work(each, pushes=pushes) for pushes in (True, False) for each in WRITE_SHARES}

    runs = run_cluster([Role.READER if n % CLIENT_EVERY else Role.WRITER for n in range(devices)], seed, experiment)
    for (pushes, share), run in runs.items():
        what = f"Collaboration of {devices}, {share:.0%} writes, {_mode(pushes)}"
        at_once = sum(not each for each in run.reads_s)
        reads = f"{at_once} of {len(run.reads_s)} reads at once, mean {_mean_ms(run.reads_s):.0f} ms"
        yield Measurement(what, f"{run.commits} versions; {reads}; the voters send {run.voters_bytes.total():,} bytes")
        if pushes:
            yield from _spreading(what, run)
    shown = runs[True, WRITE_SHARES[1]]
    replayed = Replay(crowd, seed).play(shown)
    yield from _spreading(f"Collaboration, replayed to {crowd:,}", replayed)
    with figure(figures / "tree-collaboration.svg", 3) as (reading, spreading, delays):
        percents = [100 * share for share in WRITE_SHARES]
        for pushes in (True, False):
            row = [runs[pushes, share] for share in WRITE_SHARES]
            reading.plot(percents, [_mean_ms(run.reads_s) for run in row], label=_mode(pushes))
            spreading.plot(percents, [_mean_ms([a.delay_s for a in run.arrivals]) for run in row], label=_mode(pushes))
        for axes, title in (reading, "A client's read, at most 5 s stale"), (spreading, "From commit to a reader"):
            axes.set(title=title, xlabel="% of requests that write", ylabel="mean, ms", ylim=(0, None))
        _plot_delays(delays, {f"{devices} whole devices": shown, f"{crowd:,} replayed": replayed})


def daemons(fleet: Fleet, count: int, duration_s: float, figures: Path) -> Iterator[Measurement]:
    timings = time_daemons(fleet, count, 10, duration_s)
    joins_s, orphans_s = timings.joins_s, timings.orphans_s
    yield Measurement("Joining the tree", _spread(joins_s), "median under 50 ms", median(joins_s) < JOIN_S)
    before_s = [delay_s for at_s, delay_s in timings.arrivals if at_s + delay_s < timings.killed_s]
    after_s = [delay_s for at_s, delay_s in timings.arrivals if at_s + delay_s >= timings.killed_s]
    yield Measurement(
        f"{count} daemons: commit to reader", _spread(before_s), "all within 50 ms", max(before_s) <= LOOPBACK_S
    )
    yield Measurement(f"The same, from the death of {timings.killed}", _spread(after_s))
    yield Measurement(
        "Kill to new parent", _spread(orphans_s), "all within 2 s", max(orphans_s, default=math.inf) <= ORPHAN_S
    )
    with figure(figures / "tree-daemons.svg") as (axes,):
        times_s, delays_s = zip(*timings.arrivals, strict=True)
        axes.plot(times_s, [1000 * each for each in delays_s], linestyle="", markersize=2, label="a reader's watch")
        axes.axvline(timings.killed_s, color="#d55e00", linestyle=":", marker="", label=f"{timings.killed} are killed")
        axes.set(title=f"{count} real daemons", xlabel="time of the commit, s", ylabel="delay, ms", ylim=(0, None))


def costs() -> Iterator[Measurement]:
    found = measure_costs()
    sizes = f"{found.invalidation_bytes} bytes, and {found.certificate_bytes} of certificate"
    yield Measurement("An invalidation", sizes, "at most 400", found.invalidation_bytes <= INVALIDATION_BYTES)
    what, check_s = f"Checking a certificate of {found.signatures} signatures, cold", median(found.checks_s)
    yield Measurement(
        what, f"median {1000 * check_s:.2f} ms, of {len(found.checks_s)}", "under 1 ms", check_s < CHECK_S
    )


def _spreading(what: str, run: Run) -> Iterator[Measurement]:
    yield Measurement(f"{what}: the tree", _shape(run.tree))
    excesses_s = [each.delay_s - each.position.allowed_s for each in run.arrivals]
    late = [each for each in excesses_s if each > 1e-6]
    lateness = f"; {len(late)} late, by up to {1000 * max(late):.0f} ms" if late else ""
    measured = _spread([each.delay_s for each in run.arrivals]) + lateness
    yield Measurement(f"{what}: commit to reader", measured, "(depth + 1) links and 50 ms" * bool(excesses_s), not late)


def _reattachment(what: str, reattachment: Reattachment) -> Iterator[Measurement]:
    for cause, times_s in ("one parent dies", reattachment.lone_s), ("a third die", reattachment.orphans_s):
        late = sum(each > ORPHAN_S for each in times_s)
        target = "all within 2 s" * bool(times_s)
        yield Measurement(f"{what}: orphans, when {cause}", f"{_spread(times_s)}; {late} late", target, not late)
    yield Measurement(f"{what}: the tree after that", _shape(reattachment.tree))


def _shape(tree: Sequence[TreePosition]) -> str:
    depths, crossing = [each.depth for each in tree], sum(each.crosses_sites for each in tree)
    return f"depth {mean(depths):.1f}, at most {max(depths)}; {crossing} of {len(tree):,} links cross sites"


def _spread(times_s: Sequence[float]) -> str:
    if not times_s:
        return "none"
    return f"median {1000 * median(times_s):,.0f} ms, slowest {1000 * max(times_s):,.0f} ms, of {len(times_s):,}"


def _mean_ms(times_s: Sequence[float]) -> float:
    return 1000 * mean(times_s) if times_s else math.nan


def _mode(pushes: bool) -> str:
    return "full updates" if pushes else "invalidations"


def _per_commit(run: Run) -> Counter[str]:
    groups = Counter[str]()
    for kind, size_bytes in run.voters_bytes.items():
        groups[_GROUPS.get(kind, "votes, commits and the rest")] += size_bytes / run.commits
    return groups


def _plot_bytes(axes: Axes, runs: dict[int, Run]) -> None:
    labels, groups, bottoms = [f"{n} readers" for n in runs], list(map(_per_commit, runs.values())), [0.0] * len(runs)
    for group in sorted({name for each in groups for name in each}):
        axes.bar(labels, heights := [each[group] / 1000 for each in groups], 0.5, bottoms, label=group)
        bottoms = [bottom + height for bottom, height in zip(bottoms, heights, strict=True)]
    axes.axhline(BYTES_RATIO * bottoms[0], color="#555555", linestyle=":", marker="", label="target")
    axes.set(title="What the three voters send", ylabel="kB a commit", ylim=(0, 2.2 * bottoms[0]), axisbelow=True)


def _plot_delays(axes: Axes, runs: dict[str, Run]) -> None:
    for label, run in runs.items():
        slowest_s, allowed_s = defaultdict[int, float](float), defaultdict[int, float](float)
        for each in run.arrivals:
            depth = each.position.depth
            slowest_s[depth] = max(slowest_s[depth], each.delay_s)
            allowed_s[depth] = max(allowed_s[depth], each.position.allowed_s)
        depths = sorted(slowest_s)
        (line,) = axes.plot(depths, [1000 * slowest_s[depth] for depth in depths], label=label)
        allowed_ms = [1000 * allowed_s[depth] for depth in depths]
        axes.plot(depths, allowed_ms, color=line.get_color(), linestyle=":", marker="", label="its target")
    axes.set(title="From commit to the slowest reader", xlabel="depth", ylabel="ms", ylim=(0, None))
    axes.locator_params(axis="x", integer=True)


def _plot_shares(axes: Axes, times_s: Sequence[float], label: str) -> None:
    shares = [100 * (place + 1) / len(times_s) for place in range(len(times_s))]
    axes.step(sorted(times_s), shares, where="post", marker="", label=label)
