"""The cost of finding out that nothing has changed."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

from benchmarks import file_trees
from benchmarks.bench import Bench
from benchmarks.reconcile.meters import Cost, cost_of
from benchmarks.synchronizers import RIVALS, in_step
from benchmarks.tables import heading, row, verdict
from testkit.devices import Device, settle

TARGET_BYTES, TARGET_S = 4000, 0.05
MANY_FILES, SMALL_FILE_BYTES = 100_000, 200
CONNECTED_S = 1.0
"""A connection that ends sooner counts as a failure, and the next call is put off."""


def measure(bench: Bench) -> Iterator[str]:
    yield heading("Files", "Nothing changed", "Bytes, median (worst)", "ms, median (worst)", "Under 4 KB and 50 ms")
    yield from _measure(bench, bench.scaled(file_trees.RUMOR_FILES), file_trees.RUMOR_BYTES // file_trees.RUMOR_FILES)
    yield from _measure(bench, bench.scaled(MANY_FILES), SMALL_FILE_BYTES)


def _measure(bench: Bench, files: int, file_bytes: int) -> Iterator[str]:
    with bench.place() as source:
        file_trees.build(source, files, file_bytes)
        expected = file_trees.contents_of(source)
        with bench.fleet() as fleet:
            _, bob = file_trees.volume_of(source, fleet, "ann", "bob")
            yield from _of_device(bench, files, bob, "2 devices")
            file_trees.add_device(fleet, "cat")
            settle(*fleet.devices)
            yield from _of_device(bench, files, bob, "3 devices")
            with ThreadPoolExecutor() as pool:
                list(pool.map(partial(_require_exported, bench, expected), fleet.devices))
        for kind in RIVALS:
            with bench.place() as place, in_step(kind, source, place) as rival:
                rival.push()  # Unison's second run still rewrites its archives
                yield row(files, rival.name, *_figures([cost_of(rival.push) for _ in range(bench.rounds)]), "")
                file_trees.require(expected, rival.remote)


def _require_exported(bench: Bench, expected: file_trees.Contents, device: Device) -> None:
    """Reading so many files through the mounts would take longer than all the rest."""
    with bench.place() as place:
        device.client.export_tree("", place / "tree")
        file_trees.require(expected, place / "tree")


def _of_device(bench: Bench, files: int, device: Device, company: str) -> Iterator[str]:
    def reconnect() -> None:
        device.go_offline()
        device.go_online()
        device.sync()

    def reconnect_by_commands() -> None:
        for command in ("offline", "online", "sync"):
            device.ctl(command)

    def measured(label: str, action: Callable[[], object], pause_s: float = 0) -> str:
        costs = []
        for _ in range(bench.rounds):
            time.sleep(pause_s)
            costs.append(cost_of(action))
        wire_bytes, wall_s = median(each.wire_bytes for each in costs), median(each.wall_s for each in costs)
        met = verdict(bytes=wire_bytes < TARGET_BYTES, time=wall_s < TARGET_S)
        return row(files, f"{company}, {label}", *_figures(costs), met)

    yield measured("`sync`, client", device.sync)
    yield measured("`sync`, command", lambda: device.ctl("sync"))
    yield measured("reconnect, client", reconnect, CONNECTED_S)
    yield measured("reconnect, three commands", reconnect_by_commands, CONNECTED_S)


def _figures(costs: list[Cost]) -> tuple[str, str]:
    sizes, times_ms = [each.wire_bytes for each in costs], [each.wall_s * 1000 for each in costs]
    return f"{median(sizes):,.0f} ({max(sizes):,})", f"{median(times_ms):,.1f} ({max(times_ms):,.1f})"
