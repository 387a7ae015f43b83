"""`tools/bench space`: the space that a collection frees, that metadata takes, and that steady writers cost."""

import math
import os
import random
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from statistics import NormalDist

import click

from benchmarks.bench import Bench, state_bytes
from benchmarks.file_trees import RUMOR_BYTES, RUMOR_FILES, contents_of, path_of, put, require
from benchmarks.options import count_option, scratch_option
from benchmarks.tables import Measurement, print_measurements
from oceanfs.history.policy import DAY_S
from testkit.devices import Device, Fleet, settle, wait_for

MIB = 1 << 20
MAX_LEFT_BYTES = 20 * MIB
MAX_METADATA_SHARE = 0.078
RUMOR_MEDIAN_BYTES, RUMOR_MAX_BYTES = 3000, 116_000
PATIENCE_S = 900
DATABASE_ROWS, LOG_BYTES_PER_S = 930_000, 1010
YEAR_S = 365 * DAY_S


def rumor_sizes() -> list[int]:
    """Log-normal, with the paper's count, total, median and maximum."""
    sigma = math.sqrt(2 * math.log(RUMOR_BYTES / RUMOR_FILES / RUMOR_MEDIAN_BYTES))
    logs = NormalDist(math.log(RUMOR_MEDIAN_BYTES), sigma)
    shape = [math.exp(logs.inv_cdf((number + 0.5) / RUMOR_FILES)) for number in range(RUMOR_FILES - 1)]
    scale = (RUMOR_BYTES - RUMOR_MAX_BYTES) / sum(shape)
    sizes = [int(each * scale) for each in shape] + [RUMOR_MAX_BYTES]
    sizes[-2] += RUMOR_BYTES - sum(sizes)
    random.Random(1).shuffle(sizes)
    return sizes


def collect(*devices: Device) -> None:
    devices[0].client.drop_history()
    settle(*devices)
    for device in devices:
        wait_for(lambda device=device: not device.client.gc().held_back_by, f"{device.name} to collect")


def reclaimed(fleet: Fleet, size_mib: int) -> Iterator[Measurement]:
    (writer,) = fleet.mounted("writer")
    keyless, lazy = fleet.invited(writer, "keyless", "storage"), fleet.lazy(writer, "lazy", "2G")
    devices = writer, keyless, lazy
    settle(*devices)
    began = list(map(state_bytes, devices))
    with (writer.root / "big").open("wb") as file:
        for _ in range(size_mib):
            file.write(os.urandom(MIB))
    for device in devices:
        device.client.sync(timeout_s=PATIENCE_S)
    require(contents_of(writer.root), lazy.root)
    wait_for(lambda: keyless.status().members[1].holds == writer.status().version, "the copy", PATIENCE_S)
    peaks = list(map(state_bytes, devices))
    assert min(peaks) > size_mib * MIB, "a device never held the file"
    (writer.root / "big").unlink()
    collect(*devices)
    for device, began_bytes, peak_bytes in zip(devices, began, peaks, strict=True):
        left_bytes = state_bytes(device) - began_bytes
        measured = f"{left_bytes / MIB:+.1f} MiB, from {(peak_bytes - began_bytes) / MIB:+,.0f}"
        yield Measurement(f"Left of {size_mib:,} MiB: {device.name}", measured, "20 MiB", left_bytes <= MAX_LEFT_BYTES)


def metadata(fleet: Fleet) -> Iterator[Measurement]:
    def rows(when: str) -> Iterator[Measurement]:
        for device in devices:
            device.stop()
        for device in devices:
            share = (extra_bytes := state_bytes(device) - RUMOR_BYTES) / RUMOR_BYTES
            measured = f"{share:.1%} ({extra_bytes / 1000:,.0f} KB)"
            yield Measurement(f"Metadata, {when}: {device.name}", measured, "7.8%", share < MAX_METADATA_SHARE)
        for device in devices:
            device.start()

    source = fleet.directory / "source"
    for number, size_bytes in enumerate(rumor_sizes()):
        put(source / path_of(number), os.urandom(size_bytes))
    writer = fleet.founder("writer")
    devices = writer, fleet.invited(writer, "replica"), fleet.invited(writer, "keyless", "storage")
    writer.client.import_tree(source)
    settle(*devices)
    yield from rows("as imported")
    settle(*devices)
    collect(*devices)
    yield from rows(f"{writer.status().version + 1} versions dropped and collected")


def steady(log_fleet: Fleet, database_fleet: Fleet, minutes: int) -> Iterator[Measurement]:
    """Each has a volume of two devices, and is written ten times a second.

    The log's growth in the second half of the run is carried on to a year. The database's is not steady, since a
    state can differ from another by no more than its size, so `tools/bench year` simulates its day.
    """
    (logger, _), (clerk, _) = pairs = log_fleet.mounted("ann", "bob"), database_fleet.mounted("ann", "bob")
    with closing(sqlite3.connect(clerk.root / "db", isolation_level=None)) as database:
        database.execute("create table rows (id integer primary key, value blob)")
        numbers = f"with recursive n(i) as (select 1 union all select i + 1 from n limit {DATABASE_ROWS})"
        database.execute(f"{numbers} insert into rows select i, randomblob(200) from n")
        clerk.client.sync(timeout_s=PATIENCE_S)
        began_s, writes, halfway = time.monotonic(), 0, list[int]()
        with (logger.root / "app.log").open("ab", 0) as log:
            while (elapsed_s := time.monotonic() - began_s) < 60 * minutes:
                time.sleep(max(writes / 10 - elapsed_s, 0))
                log.write(os.urandom(50).hex().encode() + b"\n")
                database.execute(
                    "update rows set value = randomblob(200) where id = ?", [random.randrange(DATABASE_ROWS)]
                )
                writes += 1
                if not halfway and elapsed_s >= 30 * minutes:
                    halfway = [max(map(state_bytes, pair)) for pair in pairs]
        sizes = [max(map(state_bytes, pair)) for pair in pairs]
        for name, pair, size_bytes in zip(("A log", "A 200 MB database"), pairs, sizes, strict=True):
            kept = pair[0].client.retention()
            measured = f"{size_bytes / 1e6:,.0f} MB; {kept.kept:,} of {kept.newest + 1:,} versions kept"
            yield Measurement(f"{name}, {writes:,} writes in {minutes} minutes", measured)
        later_bytes = sizes[0] + (sizes[0] - halfway[0]) * (YEAR_S / (30 * minutes) - 2)
        limit_bytes = 2 * LOG_BYTES_PER_S * YEAR_S + 100e6
        figures = f"{later_bytes / 1e9:,.1f} GB", f"{limit_bytes / 1e9:,.1f} GB"
        yield Measurement("The log, extrapolated to a year", *figures, later_bytes <= limit_bytes)


def measure(bench: Bench, only: str | None, size_mib: int, minutes: int) -> Iterator[Measurement]:
    if only in (None, "steady"):
        with bench.fleet() as log_fleet, bench.fleet() as database_fleet:
            yield from steady(log_fleet, database_fleet, minutes)
    if only in (None, "reclaimed"):
        with bench.fleet() as fleet:
            yield from reclaimed(fleet, size_mib)
    if only in (None, "metadata"):
        with bench.fleet() as fleet:
            yield from metadata(fleet)


@click.command()
@click.option("--only", type=click.Choice(["reclaimed", "metadata", "steady"]), help="One of the three cases.")
@count_option("--minutes", 60, "How long the steady writers write.")
@count_option("--mib", 1024, "How much to write and delete.", click.IntRange(1, 1536))
@scratch_option("Needs three times that.")
def command(only: str | None, minutes: int, mib: int, directory: Path) -> bool:
    """Measure the space that collection frees, metadata takes and steady writers cost.

    It runs real daemons, and exits with 1 if a target is missed.
    """
    return print_measurements(measure(Bench(directory), only, mib, minutes))
