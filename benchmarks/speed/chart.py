"""Draws the workloads' times, as multiples of the bare filesystem's."""

from pathlib import Path

from benchmarks.plots import figure
from benchmarks.speed.comparison import FLOOR_TARGET, TITLE
from benchmarks.speed.report import FLOOR, GLUSTERFS, MOOSEFS, OCEANFS, Record

SIZE_INCHES = 7.5, 3.8


def draw(record: Record, path: Path) -> None:
    rows = record.rows_of(TITLE)
    with figure(path) as (axes,):
        axes.figure.set_size_inches(SIZE_INCHES)
        labels = [row.label.replace("`", "") for row in rows]
        for name in (OCEANFS, MOOSEFS, GLUSTERFS):
            axes.plot([row[name] / row[FLOOR] for row in rows], labels, linestyle="none", markersize=7, label=name)
        axes.axvline(1, color="#555555", linewidth=1, label=FLOOR)
        axes.axvline(FLOOR_TARGET, color="#555555", linewidth=1, linestyle="--", label="Target")
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.invert_yaxis()
        axes.set(title="Three copies of everything; left is faster", xlabel="Time, as a multiple of bare pyfuse3's")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
