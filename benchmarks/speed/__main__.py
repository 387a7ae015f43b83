"""Measures OceanFS against its speed targets, beside MooseFS, GlusterFS and rsync. See docs/performance.md.

It exits with 1 if a part could not be measured. A missed target is only reported.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.speed.parts import PARTS
from benchmarks.speed.report import Record, describe_machine

PART_TIMEOUT_S = 600
"""For each round, at full scale."""
ISOLATED = ["unshare", "--mount", "--net", "--pid", "--uts", "--fork", "--kill-child", "--mount-proc"]
"""When the namespaces' first process ends, the kernel ends the others and drops their mounts."""
REAPER = ["bash", "-c", 'ip link set lo up && "$@"; exit $?', "isolated"]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__)
    parser.add_argument("--part", action="append", choices=PARTS, help="may be repeated (default: all)")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every size (default: 1)")
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="to take the median of (default: 3)")
    parser.add_argument("--quick", action="store_true", help="to try it: one round at a scale of 0.05")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every sample here, after each part")
    parser.add_argument("--figure", type=Path, metavar="SVG", help="(default: docs/figures/speed.svg, at scale 1 only)")
    parser.add_argument("--directory", type=Path, default="/var/tmp", help="needs 12 GiB free (default: /var/tmp)")
    options = parser.parse_args()
    if options.quick:
        options.scale, options.rounds = 0.05, 1
    if not 0 < options.scale < float("inf") or options.rounds < 1:
        parser.error("--scale and --rounds must be positive")
    for directory in (options.directory, *(each.parent for each in (options.json, options.figure) if each)):
        if not directory.is_dir():
            parser.error(f"{directory} is not a directory")
    if options.json and options.json.is_dir():
        parser.error(f"{options.json} is a directory; give --json a file's name")
    if options.figure and options.figure.suffix != ".svg":
        parser.error("--figure must end in .svg")
    if subprocess.run([*ISOLATED, "true"], capture_output=True, check=False).returncode:
        parser.error("this needs root, and a kernel or container that allows private namespaces")
    return options


def run_part(name: str, record: Record, directory: Path) -> Record:
    """In namespaces of its own, so that it can leave nothing running, and a hang or a crash costs this part alone."""
    with tempfile.TemporaryDirectory(prefix="oceanfs-bench-", dir=directory) as place:
        record.save(file := Path(place).resolve() / "record.json")
        command = [*ISOLATED, *REAPER, sys.executable, "-P", "-m", "benchmarks.speed.parts", name, file]
        timeout_s = PART_TIMEOUT_S * record.rounds * max(record.scale, 1)
        with subprocess.Popen(command, stdin=subprocess.DEVNULL) as part:
            try:
                has_failed = part.wait(timeout_s) != 0
            except subprocess.TimeoutExpired:
                has_failed = True
            finally:
                part.kill()
        record = Record.load(file)
    if has_failed:
        record.failed.append(name)
        print(f"\nThe part `{name}` failed or hung; run it again with --part {name}.", flush=True)
    return record


def draw(record: Record, path: Path | None) -> None:
    from benchmarks.speed import chart  # matplotlib is slow to import

    if path or record.scale == 1:
        chart.draw(record, path or chart.PATH)


def main() -> None:
    options = parse()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command would be timed with a compilation
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    started_s, record = time.monotonic(), Record(describe_machine(), options.scale, options.rounds)
    print(f"{record.machine} Scale {record.scale:g}, medians of {record.rounds}.", flush=True)
    for name in dict.fromkeys(options.part or PARTS):
        record = run_part(name, record, options.directory)
        if options.json:
            record.save(options.json)
        if name == "workloads" and name not in record.failed:
            draw(record, options.figure)
        print(f"\n({name} ended at {time.monotonic() - started_s:.0f} s)", file=sys.stderr, flush=True)
    print(f"\n{record.summary()}")
    sys.exit(bool(record.failed))


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
