import json
import sys
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.speed import chart
from benchmarks.speed.comparison import TITLE
from benchmarks.speed.report import FLOOR, GLUSTERFS, MOOSEFS, OCEANFS, Record, Row, Table
from benchmarks.speed.workloads import Workloads
from oceanfs.volume.chunks import chunker
from testkit.devices import run

ROOT = Path(__file__).parents[2]


def test_a_part_runs_in_its_own_namespaces_and_leaves_only_its_record(tmp_path, fuse, namespaces):
    options = "--part", "lazy", "--scale", "0.01", "--rounds", "1", "--directory", tmp_path
    shown = run(sys.executable, "-m", "benchmarks", "speed", *options, "--json", tmp_path / "out", cwd=ROOT).stdout
    ((row,),) = (table["rows"] for table in json.loads((tmp_path / "out").read_text())["tables"])
    assert row["label"] in shown and row["samples"].keys() == {OCEANFS, "Plain TCP"}
    assert list(tmp_path.iterdir()) == [tmp_path / "out"]


def test_the_workloads_leave_only_the_large_file_and_the_database(tmp_path):
    (place := tmp_path / "place").mkdir()
    for step in Workloads(Bench(tmp_path, 0.01, 1)).steps:
        step.run(place)
    assert {path.name for path in place.iterdir()} == {"large", "rows.sqlite"}


def test_medians_are_held_against_their_targets_saved_and_drawn(tmp_path):
    row = Row("Untar", {OCEANFS: [9, 3, 1], MOOSEFS: [4], GLUSTERFS: [6], FLOOR: [1]})
    Record("", 1, 3, [Table(TITLE, [row.ratio_under(1, MOOSEFS).ratio_under(2, FLOOR)])]).save(tmp_path / "record")
    record = Record.load(tmp_path / "record")
    assert str(record.tables[0]).endswith("| Untar | 3 | 4 | 6 | 1 | 0.75 met | 3 MISSED |")
    assert record.summary() == "Met 1 of 2 targets."
    chart.draw(record, tmp_path / "speed.svg")
    assert "Untar" in (tmp_path / "speed.svg").read_text()


def test_several_runs_give_their_median_and_spread_and_never_the_best():
    rows = [Row("Untar", {OCEANFS: [own, own, 99], FLOOR: [floor]}) for own, floor in ((1, 1), (6, 2), (10, 4))]
    typical = Record("", 1, 3, [Table(TITLE, [row.ratio_under(2, FLOOR)]) for row in rows]).typical()
    (table,) = typical.tables
    assert str(table).endswith("| Untar | 6 (1 to 10) | 2 (1 to 4) | 2.50 (1 to 3) MISSED |")
    assert typical.summary() == "Met 0 of 1 targets."


def test_no_turn_repeats_a_chunk_that_an_earlier_turn_stored(tmp_path):
    workloads, turns = Workloads(Bench(tmp_path, 0.01, 1)), []
    for name in ("first", "second"):
        (place := tmp_path / name).mkdir()
        workloads.write_large(place)
        workloads.untar(place)
        workloads.read_sources(place)
        texts = [path.read_bytes() for path in place.rglob("*") if path.is_file()]
        turns.append({bytes(chunk.data) for text in texts for chunk in chunker(1).cut_buf(text)})
        workloads.renew()
    assert len(turns[0]) > 15 and not turns[0] & turns[1]
