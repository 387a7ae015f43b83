"""A device comes back with many saves of its own, to a volume that has had as many."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks import file_trees
from benchmarks.bench import Bench
from benchmarks.reconcile.meters import cost_of, using
from benchmarks.synchronizers import RIVALS, in_step
from benchmarks.tables import heading, row, verdict
from testkit.devices import Device, run, settle

SAVES, TARGET_S, PATIENCE_S = 1000, 10, 900
SHARED = "shared.txt"
LINES_PER_SAVE = 4
"""One for each side, each followed by one that neither touches."""
AWAY, HOME = 0, 1


def _save_own_file(root: Path, side: int, number: int) -> None:
    path = root / file_trees.path_of(2 * number + side)
    path.write_bytes(b"Save %d of side %d.\n" % (number, side) + path.read_bytes())


def _save_shared_file(root: Path, side: int, number: int) -> None:
    lines = (root / SHARED).read_bytes().splitlines(keepends=True)
    lines[LINES_PER_SAVE * number + 2 * side] = b"Save %d of side %d.\n" % (number, side)
    (root / SHARED).write_bytes(b"".join(lines))


@dataclass(frozen=True, slots=True)
class Work:
    """A series of saves that each side makes while the two are apart."""

    name: str
    save: Callable[[Path, int, int], None]
    saves: int

    def do(self, root: Path, side: int, after_each: Callable[[], object] = lambda: None) -> None:
        for number in range(self.saves):
            self.save(root, side, number)
            after_each()


def measure(bench: Bench) -> Iterator[str]:
    saves = bench.scaled(SAVES)
    latency = "Calls on the mounts, ms: 99th percentile, worst (count)"
    yield heading(f"{saves:,} saves a side", "By", "Updates: away, home", "Bytes", "s", latency, "Under 10 s")
    for work in (Work("different files", _save_own_file, saves), Work("one file", _save_shared_file, saves)):
        with bench.place() as source:
            file_trees.build(source, 2 * saves, file_trees.RUMOR_BYTES // file_trees.RUMOR_FILES)
            lines = (b"Line %d, as it was at first.\n" % number for number in range(LINES_PER_SAVE * saves))
            file_trees.put(source / SHARED, b"".join(lines))
            expected = _after_both(bench, source, work)
            for is_batched in (True, False):
                yield _of_oceanfs(bench, source, work, expected, is_batched=is_batched)
            yield from _of_rivals(bench, source, work, expected)


def _after_both(bench: Bench, source: Path, work: Work) -> file_trees.Contents:
    with bench.place() as both:
        run("cp", "-aT", source, both)
        work.do(both, AWAY)
        work.do(both, HOME)
        return file_trees.contents_of(both)


def _of_oceanfs(bench: Bench, source: Path, work: Work, expected: file_trees.Contents, *, is_batched: bool) -> str:
    with bench.fleet() as fleet:
        ann, bob, cat = file_trees.volume_of(source, fleet, "ann", "bob", "cat")
        parted_at = bob.status().version
        bob.go_offline()
        for device, side in ((bob, AWAY), (ann, HOME)):
            work.do(device.root, side, lambda device=device: is_batched or _publish(device))
            _publish(device)
        settle(ann, cat)
        updates = bob.status().own_pending, ann.status().version - parted_at
        assert is_batched or min(updates) >= work.saves, f"only {updates} updates were made"
        latencies_s: list[float] = []

        def rejoin() -> None:
            with using(bob.root, latencies_s), using(ann.root, latencies_s):
                bob.go_online()
                for device in (bob, ann, cat):
                    device.client.sync(timeout_s=PATIENCE_S)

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


def _publish(device: Device) -> None:
    """Naming the present makes an update of what was written. Unlike `sync`, this returns when offline."""
    device.client.diff("@now")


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
        assert not outcome or work.save is _save_shared_file, f"{rival.name}: {outcome}"
        yield row(work.name, rival.name, "", cost.wire_bytes, f"{cost.wall_s:.2f}", "", outcome)
