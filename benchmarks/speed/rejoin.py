"""How long does a device take to rejoin after many saves on each side, and after ten times as many?"""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks import file_trees, offline_saves
from benchmarks.bench import Bench
from benchmarks.offline_saves import Work
from benchmarks.speed.report import DAEMONS_CPU, Row, Table
from benchmarks.speed.steps import VOTERS, cpu_of, timed
from testkit.devices import settle

SAVES, TARGET_S, GROWTH = 1000, 2, 10


def measure(bench: Bench) -> Iterator[Table]:
    """One round. Each save is an update of its own, as those made over hours are."""
    saves, rows = bench.scaled(SAVES), list[Row]()
    few, many = f"{saves:,} saves a side", f"{saves * GROWTH:,}"
    for work in offline_saves.kinds(saves, saves):
        few_s, cpu_s = _rejoin(bench, work)
        many_s, _ = _rejoin(bench, replace(work, saves=saves * GROWTH))
        row = Row(f"Saves to {work.name}", {few: [few_s], DAEMONS_CPU: [cpu_s], many: [many_s]})
        rows.append(row.under(TARGET_S, few_s, f"Under {TARGET_S} s").ratio_under(GROWTH, few, many))
    yield Table("Rejoining, s", rows)


def _rejoin(bench: Bench, work: Work) -> tuple[float, float]:
    """Returns the time, and the daemons' CPU time."""
    with bench.place() as source, bench.fleet() as fleet:
        expected = work.prepare(bench, source)
        home, away, other = devices = file_trees.volume_of(source, fleet, *VOTERS)
        work.do_apart(away, home, other, is_batched=False)
        before_s = cpu_of(*devices)
        took_s = timed(offline_saves.rejoin, away, home, other)
        cpu_s = cpu_of(*devices) - before_s
        settle(*devices)
        file_trees.require(expected, *(device.root for device in devices))
    return took_s, cpu_s
