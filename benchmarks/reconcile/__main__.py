"""Measures what it costs devices to agree, beside rsync and Unison. See docs/reconciliation.md."""

import argparse
import signal
import socket
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.reconcile import insertion, rejoin, ring, unchanged
from benchmarks.reconcile.bench import Bench
from benchmarks.reconcile.report import describe_machine

CASES = {"unchanged": unchanged.measure, "insertion": insertion.measure, "rejoin": rejoin.measure, "ring": ring.measure}


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/reconcile-bench", description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="may be repeated (default: all)")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every size (default: 1)")
    parser.add_argument("--rounds", type=int, default=5, metavar="N", help="repeats of the short timings (default: 5)")
    parser.add_argument("--directory", type=Path, default="/var/tmp", help="needs 3 GiB free (default: /var/tmp)")
    options = parser.parse_args()
    if not 0 < options.scale < float("inf") or options.rounds < 1:
        parser.error("--scale and --rounds must be positive")
    if not options.directory.is_dir():
        parser.error(f"{options.directory} is not a directory")
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        parser.error("this needs a network namespace of its own; run tools/reconcile-bench")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    started_s = time.monotonic()
    print(describe_machine(), flush=True)
    for name in options.case or CASES:
        with tempfile.TemporaryDirectory(prefix="oceanfs-reconcile-", dir=options.directory) as directory:
            print(flush=True)
            for row in CASES[name](Bench(Path(directory).resolve(), options.scale, options.rounds)):
                print(row, flush=True)
    print(f"\nAll trees were as expected. Took {time.monotonic() - started_s:.0f} s.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
