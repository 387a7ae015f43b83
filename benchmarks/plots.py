"""One look for the figures of the docs. The same data gives the same bytes, so a rerun changes only what moved."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

PANEL_INCHES = 4.6, 3.4
_STYLE = {
    # Markers as well as colours, for print and for the colour-blind.
    "axes.prop_cycle": matplotlib.cycler(
        color=["#0072b2", "#d55e00", "#009e73", "#555555", "#cc79a7", "#e69f00"], marker=list("os^Dvx")
    ),
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "lines.markersize": 4,
    "svg.fonttype": "none",
    "svg.hashsalt": "oceanfs",
}
_UNDATED = {".svg": {"Date": None, "Creator": None}, ".png": {"Software": None}}


@contextmanager
def figure(path: Path, panels: int = 1) -> Iterator[list[Axes]]:
    """Yields axes in a row, and then writes them to a .svg or .png. Those with labelled data get a legend."""
    with matplotlib.rc_context(_STYLE):
        drawing = Figure(figsize=(PANEL_INCHES[0] * panels, PANEL_INCHES[1]), layout="constrained")
        row = list(drawing.subplots(1, panels, squeeze=False)[0])
        yield row
        for axes in row:
            if axes.get_legend() is None and axes.get_legend_handles_labels()[1]:
                axes.legend()
        path.parent.mkdir(parents=True, exist_ok=True)
        drawing.savefig(path, dpi=110, metadata=_UNDATED[path.suffix])
