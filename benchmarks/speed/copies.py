"""Copies a large and a sparse file with `cp`, in the present and out of `.snapshots`."""

import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.speed.report import OCEANFS, Row, Table
from benchmarks.speed.steps import timed
from testkit.devices import run

PIECE_BYTES, PIECES = 64 << 20, 160
SPARSE_BYTES, SPARSE_PAGES = 1 << 40, 100
TARGET_S = 1


def measure(bench: Bench) -> Iterator[Table]:
    sources = {"A large file": "large", "The same, in `.snapshots`": ".snapshots/old/large", "A sparse file": "sparse"}
    rows = [Row(label, defaultdict(list)) for label in sources]
    with bench.fleet() as fleet:
        ann, _ = fleet.mounted("ann", "bob")
        _write_sources(ann.root, bench.scaled(PIECE_BYTES))
        (ann.root / ".snapshots/old").mkdir()
        for _ in range(bench.rounds):
            for row in rows:
                ann.sync()
                ann.restart()  # which empties its caches and the mount's
                row.samples[OCEANFS].append(timed(run, "cp", ann.root / sources[row.label], ann.root / "copy"))
                (ann.root / "copy").unlink()
    checked = [Row(row.label, dict(row.samples)).under(TARGET_S, row[OCEANFS], f"Under {TARGET_S} s") for row in rows]
    yield Table("`cp` within the mount, s", checked)


def _write_sources(top: Path, piece_bytes: int) -> None:
    """The large file repeats one piece, so it has as many extents as any of its size, and needs little disk."""
    with (top / "large").open("w+b", 0) as large, (top / "sparse").open("wb", 0) as sparse:
        large.write(os.urandom(piece_bytes))
        for place in range(1, PIECES):
            os.copy_file_range(large.fileno(), large.fileno(), piece_bytes, 0, place * piece_bytes)
        for offset in range(0, SPARSE_BYTES - 4096, SPARSE_BYTES // SPARSE_PAGES):
            os.pwrite(sparse.fileno(), os.urandom(4096), offset)
        sparse.truncate(SPARSE_BYTES)
