"""One line put at the front of a large file, which moves every other byte of it."""

from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks import file_trees
from benchmarks.bench import Bench
from benchmarks.reconcile.meters import Cost, cost_of
from benchmarks.synchronizers import RIVALS, in_step
from benchmarks.tables import heading, row, verdict
from testkit.devices import settle

FILE_BYTES, TARGET_BYTES = 100 * 10**6, 10**6
NAME, LINE = "large.txt", b"A new first line.\n"


def _by_rename(path: Path, data: bytes) -> None:
    (temporary := path.with_suffix(".new")).write_bytes(data)
    temporary.rename(path)


SAVES = {"write, then rename": _by_rename, "rewrite in place": Path.write_bytes}


def measure(bench: Bench) -> Iterator[str]:
    original = file_trees.text(bench.scaled(FILE_BYTES), 0)
    yield heading(f"A line before {len(original):,} bytes", "Save", "Bytes", "Save and sync, s", "Under 1 MB")
    with bench.place() as source:
        file_trees.put(source / NAME, original)
        with bench.fleet() as fleet:
            ann, bob = file_trees.volume_of(source, fleet, "ann", "bob")
            for save, cost in _insert(original, ann.root, bob.root, lambda: settle(ann, bob)):
                met = verdict(bytes=cost.wire_bytes < TARGET_BYTES)
                yield row("OceanFS", save, cost.wire_bytes, f"{cost.wall_s:.2f}", met)
        for kind in RIVALS:
            file_trees.put(source / NAME, original)
            with bench.place() as place, in_step(kind, source, place) as rival:
                for save, cost in _insert(original, source, rival.remote, rival.push):
                    yield row(rival.name, save, cost.wire_bytes, f"{cost.wall_s:.2f}", "")


def _insert(data: bytes, here: Path, there: Path, sync: Callable[[], None]) -> Iterator[tuple[str, Cost]]:
    for label, save in SAVES.items():
        data = LINE + data
        cost = cost_of(lambda save=save, data=data: (save(here / NAME, data), sync()))
        assert (here / NAME).read_bytes() == data, f"{here / NAME} is not what was saved"
        file_trees.require(file_trees.contents_of(here), there)
        yield label, cost
