"""`tools/bench speed`."""

import sys
import time
from functools import partial
from pathlib import Path

import click

from benchmarks.bench import Bench
from benchmarks.machine import describe_machine, describe_programs
from benchmarks.namespaces import require_namespaces, run_isolated
from benchmarks.options import FIGURES, count_option, scale_option, scratch_option, subset_option
from benchmarks.speed import (
    comparison,
    copies,
    first_sync,
    idle,
    lazy,
    listing,
    ordinary_user,
    rejoin,
    snapshots,
    source_tree,
    visibility,
    watchers,
)
from benchmarks.speed.report import GLUSTERFS, MOOSEFS, Record

PART_TIMEOUT_S = 1800
"""For each round, at full scale."""
PARTS = {
    "workloads": comparison.measure,
    "visibility": visibility.measure,
    "tree": source_tree.measure,
    "user": ordinary_user.measure,
    "rejoin": rejoin.measure,
    "watchers": watchers.measure,
    "sync-large": first_sync.measure_large,
    "sync-small": first_sync.measure_small,
    "lazy": lazy.measure,
    "listing": listing.measure,
    "snapshots": snapshots.measure,
    "copies": copies.measure,
    "idle": idle.measure,
    "strict": comparison.measure_strict,
}
MAIN_PARTS = "workloads", "visibility", "tree", "user", "rejoin"
RIVALS = {MOOSEFS: "mfsmaster -v", GLUSTERFS: "glusterfs --version", "rsync": "rsync --version"}
OUTPUT_FILE = click.Path(dir_okay=False, writable=True, path_type=Path)


def add_tables(name: str, file: Path) -> None:
    """Measures one part, and adds each of its tables to the record in `file`."""
    record = Record.load(file)
    for table in PARTS[name](Bench(file.parent, record.scale, record.rounds)):
        print(f"\n{table}")
        record.tables.append(table)
        record.save(file)


def run_part(name: str, record: Record, directory: Path) -> Record:
    """Each part has namespaces of its own, so that a hang or a crash costs that part alone."""
    with Bench(directory).place() as place:
        record.save(file := place / "record.json")
        has_ended = run_isolated(partial(add_tables, name, file), PART_TIMEOUT_S * record.rounds * max(record.scale, 1))
        record = Record.load(file)
    if not has_ended:
        record.failed.append(name)
        print(f"\nThe part `{name}` failed or hung; run it again with --part {name}.")
    return record


@click.command()
@subset_option("--part", PARTS)
@click.option("--main", is_flag=True, help=f"Only these parts: {', '.join(MAIN_PARTS)}.")
@scale_option
@count_option("--rounds", 3, "How many turns each part takes the median of.")
@count_option("--runs", 1, "How many times to run it all, with new daemons. It ends with their medians and spread.")
@click.option("--quick", is_flag=True, help="One round at a scale of 0.05, to try it.")
@click.option("--json", type=OUTPUT_FILE, help="Also write every sample here, after each part.")
@click.option("--figure", type=OUTPUT_FILE, show_default="speed.svg in the docs, at scale 1 only", help="An SVG file.")
@scratch_option("Needs 12 GiB free.")
def command(
    names: tuple[str, ...],
    main: bool,
    scale: float,
    rounds: int,
    runs: int,
    quick: bool,
    json: Path | None,
    figure: Path | None,
    directory: Path,
) -> bool:
    """Measure speed beside MooseFS, GlusterFS and rsync.

    It needs root. It exits with 1 if a part could not be measured; a missed target is only reported.
    """
    for file in (json, figure):
        if file and not file.parent.is_dir():
            raise click.UsageError(f"{file.parent} is not a directory.")
    if figure and figure.suffix != ".svg":
        raise click.UsageError("--figure must end in .svg.")
    require_namespaces()
    if quick:
        scale, rounds = 0.05, 1
    started_s, record = time.monotonic(), Record(f"{describe_machine()} {describe_programs(RIVALS)}", scale, rounds)
    print(f"{record.machine} Scale {scale:g}, medians of {rounds}.")
    names = tuple(name for name in dict.fromkeys(names) if name in MAIN_PARTS or not main)
    for name in names * runs:
        record = run_part(name, record, directory)
        if json:
            record.save(json)
        if name == "workloads" and name not in record.failed and (figure or scale == 1):
            from benchmarks.speed import chart  # matplotlib is slow to import

            chart.draw(record.typical(), figure or FIGURES / "speed.svg")
        print(f"\n({name} ended at {time.monotonic() - started_s:.0f} s)", file=sys.stderr)
    if runs > 1:
        print(f"\nThe median of {runs} runs (the least to the most):", *record.typical().tables, sep="\n\n")
    print(f"\n{record.typical().summary()}")
    return not record.failed
