"""Draws progress as one line on the terminal: the stage, a bar, the count, the rate and the time left."""

import time
from collections import deque

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from oceanfs.api.progress import TaskProgress
from oceanfs.api.wording import in_units
from oceanfs.ctl.output import printable

RATE_OVER_S = 10
MIN_RATE_OVER_S = 0.5
MAX_BAR_CELLS = 30


class RateMeter:
    """Works out the rate over the last few seconds only, so that a stall shows."""

    def __init__(self) -> None:
        self._kind: object = None
        self._counts: deque[tuple[float, int]] = deque()
        self._began_s = 0.0

    def figures(self, progress: TaskProgress, now_s: float) -> str:
        if self._kind != (kind := (progress.stage, progress.total is None)) or progress.done < self._counts[-1][1]:
            self._kind, self._counts, self._began_s = kind, deque(), now_s
        self._counts.append((now_s, progress.done))
        while len(self._counts) > 2 and self._counts[1][0] <= now_s - RATE_OVER_S:
            self._counts.popleft()
        if not progress.unit:
            return _clock(now_s - self._began_s)
        unit, (then_s, then) = progress.unit, self._counts[0]
        parts = [" of ".join(_amount(each, unit) for each in (progress.done, progress.total) if each is not None)]
        parts[0] += "" if unit == "bytes" else f" {unit}"
        if now_s - then_s >= MIN_RATE_OVER_S:
            rate = (progress.done - then) / (now_s - then_s)
            parts.append(f"{_amount(round(rate), unit)}/s")
            if progress.total is not None and rate > 0:
                parts.append(f"{_clock((progress.total - progress.done) / rate)} left")
        return ", ".join(parts)


class ProgressLine:
    """The terminal's last line, which is redrawn for each reading and erased at the end."""

    def __init__(self) -> None:
        self._console, self._meter = Console(stderr=True, markup=False, emoji=False, highlight=False), RateMeter()
        self._live = Live(
            console=self._console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
        )
        self._live.start()
        self._console.show_cursor(True)  # or Ctrl-Z, or a kill, would leave the shell without one

    def draw(self, progress: TaskProgress) -> None:
        title, figures = printable(progress.stage), printable(self._meter.figures(progress, time.monotonic()))
        cells = min(MAX_BAR_CELLS, self._console.width - len(title) - max(len(figures), 48) - 3)
        has_bar = cells >= 5 and (progress.total is not None or self._console.color_system is not None)
        middle = [ProgressBar(progress.total, progress.done, cells)] * has_bar
        line = Table.grid(padding=(0, 1))
        line.add_row(Text(title, no_wrap=True), *middle, Text(figures, no_wrap=True))
        self._live.update(line, refresh=True)

    def remark(self, line: str) -> None:
        self._console.print(Text(printable(line)), soft_wrap=True)

    def close(self) -> None:
        self._live.stop()


def _amount(count: int, unit: str) -> str:
    return in_units(count) if unit == "bytes" else f"{count:,}"


def _clock(time_s: float) -> str:
    minutes, seconds = divmod(max(round(time_s), 0), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}" if minutes >= 60 else f"{minutes}:{seconds:02}"
