"""A device comes back with many saves of its own, to a volume that has had as many."""

import math
from collections.abc import Iterator
from pathlib import Path

from benchmarks import file_trees, offline_saves
from benchmarks.bench import Bench
from benchmarks.offline_saves import AWAY, HOME, Work
from benchmarks.reconcile.meters import cost_of, using
from benchmarks.synchronizers import RIVALS, in_step
from benchmarks.tables import heading, row, verdict
from testkit.devices import run, settle

SAVES, TARGET_S = 1000, 10


def measure(bench: Bench) -> Iterator[str]:
    saves = bench.scaled(SAVES)
    latency = "Calls on the mounts, ms: 99th percentile, worst (count)"
    yield heading(f"{saves:,} saves a side", "By", "Updates: away, home", "Bytes", "s", latency, "Under 10 s")
    for work in offline_saves.kinds(saves, saves):
        with bench.place() as source:
            expected = work.prepare(bench, source)
            for is_batched in (True, False):
                yield _of_oceanfs(bench, source, work, expected, is_batched=is_batched)
            yield from _of_rivals(bench, source, work, expected)


def _of_oceanfs(bench: Bench, source: Path, work: Work, expected: file_trees.Contents, *, is_batched: bool) -> str:
    with bench.fleet() as fleet:
        ann, bob, cat = file_trees.volume_of(source, fleet, "ann", "bob", "cat")
        updates = work.do_apart(bob, ann, cat, is_batched=is_batched)
        latencies_s: list[float] = []

        def rejoin() -> None:
            with using(bob.root, latencies_s), using(ann.root, latencies_s):
                offline_saves.rejoin(bob, ann, cat)

        cost = cost_of(rejoin)
        settle(ann, bob, cat)
        file_trees.require(expected, ann.root, bob.root, cat.root)
    latencies_s.sort()
    usual_s = latencies_s[math.ceil(0.99 * len(latencies_s)) - 1]
    return row(
        work.name,
        "OceanFS, " + ("in a burst" if is_batched else "an update a save"),
        f"{updates[0]:,}, {updates[1]:,}",
        cost.wire_bytes,
        f"{cost.wall_s:.2f}",
        f"{usual_s * 1000:,.0f}, {latencies_s[-1] * 1000:,.0f} ({len(latencies_s):,})",
        verdict(time=cost.wall_s < TARGET_S),
    )


def _of_rivals(bench: Bench, source: Path, work: Work, expected: file_trees.Contents) -> Iterator[str]:
    for kind in RIVALS:
        with bench.place() as local, bench.place() as place:
            run("cp", "-aT", source, local)
            with in_step(kind, local, place) as rival:
                work.do(local, AWAY)
                work.do(rival.remote, HOME)
                cost = cost_of(rival.exchange)
                here, there = file_trees.contents_of(local), file_trees.contents_of(rival.remote)
        outcome = "not reconciled" if here != there else "" if here == expected else "one side's saves lost"
        assert not outcome or work.is_of_one_file, f"{rival.name}: {outcome}"
        yield row(work.name, rival.name, "", cost.wire_bytes, f"{cost.wall_s:.2f}", "", outcome)
