"""Runs one part, in the namespaces that `tools/bench` has made for it, and adds its tables to the record."""

import socket
import sys
from pathlib import Path

from benchmarks.reconcile.bench import Bench
from benchmarks.speed import contest, first_sync, idle, lazy, listing, snapshots, visibility
from benchmarks.speed.report import Record

PARTS = {
    "workloads": contest.measure,
    "visibility": visibility.measure,
    "sync-large": first_sync.measure_large,
    "sync-small": first_sync.measure_small,
    "lazy": lazy.measure,
    "listing": listing.measure,
    "snapshots": snapshots.measure,
    "idle": idle.measure,
    "strict": contest.measure_strict,
}


def main(name: str, file: Path) -> None:
    if [interface for _, interface in socket.if_nameindex()] != ["lo"]:
        sys.exit("This needs namespaces of its own; run tools/bench.")
    record = Record.load(file)
    for table in PARTS[name](Bench(file.parent, record.scale, record.rounds)):
        print(f"\n{table}", flush=True)
        record.tables.append(table)
        record.save(file)


if __name__ == "__main__":
    try:
        main(sys.argv[1], Path(sys.argv[2]))
    except KeyboardInterrupt:
        sys.exit(130)
