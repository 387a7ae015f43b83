"""How long a listing waits while the daemon is busy with a copy, a merge or a collection."""

import math
import os
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from benchmarks.bench import Bench
from benchmarks.file_trees import build, path_of, text
from benchmarks.speed.report import Row, Table
from benchmarks.speed.steps import PATIENCE_S, VOTERS, replicate, write_random
from testkit.devices import Device, apart, run

COPY_MIB, TREE_FILES, FILE_BYTES = 1024, 10_000, 4096
LISTED_NAMES, PAUSE_S = 100, 0.01
TARGET_MS = 50


def measure(bench: Bench) -> Iterator[Table]:
    """One round, since each job gives many samples."""
    size_mib, files, rows = bench.scaled(COPY_MIB), bench.scaled(TREE_FILES, least=2), list[Row]()
    write_random(large := bench.directory / "large", size_mib)
    build(tree := bench.directory / "tree", files, FILE_BYTES)
    with bench.fleet() as fleet:
        ann, bob, cat = devices = fleet.mounted(*VOTERS)
        (ann.root / "listed").mkdir()
        for number in range(LISTED_NAMES):
            (ann.root / "listed" / f"file-{number}").touch()
        ann.client.import_tree(tree, "tree")
        replicate(*devices)
        with _probing(rows, f"Copying in {size_mib:,} MiB", writer=ann, receiver=bob):
            run("cp", large, ann.root, timeout=PATIENCE_S)
            replicate(*devices)
        with apart(ann, bob):
            for half, device in enumerate((ann, bob)):
                for number in range(half, files, 2):
                    (device.root / "tree" / path_of(number)).write_bytes(text(FILE_BYTES, files + number))
        with _probing(rows, f"Merging edits to {files:,} files", first=ann, second=bob):
            replicate(ann, bob, ann, cat)
        (ann.root / large.name).unlink()
        replicate(*devices)
        with _probing(rows, "Collecting the copy and the old text", admin=ann):
            ann.client.drop_history()
            replicate(*devices)
            ann.client.gc()
        yield Table(f"Listing {LISTED_NAMES} names, ms", rows)


@contextmanager
def _probing(rows: list[Row], job: str, **devices: Device) -> Iterator[None]:
    done = threading.Event()
    with ThreadPoolExecutor(len(devices)) as pool:
        probes = {role: pool.submit(_probe, device.root / "listed", done) for role, device in devices.items()}
        try:
            yield
        finally:
            done.set()
    for role, probe in probes.items():
        waits_ms = sorted(probe.result())
        p99_ms = waits_ms[math.ceil(len(waits_ms) * 0.99) - 1]
        figures = {"Listings": len(waits_ms), "Median": median(waits_ms), "Worst": waits_ms[-1]}
        row = Row(f"{job}: the {role} device", {column: [figure] for column, figure in figures.items()})
        rows.append(row.under(TARGET_MS, p99_ms, f"99th percentile, under {TARGET_MS}"))


def _probe(directory: Path, done: threading.Event) -> list[float]:
    """Each listing also looks up a new name, which no cache in the kernel can answer."""
    waits_ms = list[float]()
    while not (waits_ms and done.wait(PAUSE_S)):
        started_s = time.perf_counter()
        assert len(os.listdir(directory)) == LISTED_NAMES and not (directory / uuid.uuid4().hex).exists()
        waits_ms.append((time.perf_counter() - started_s) * 1000)
    return waits_ms
