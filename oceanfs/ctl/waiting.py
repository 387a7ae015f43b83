"""Accompanies long work with a progress bar while stderr is a terminal, and with advice after Ctrl-C."""

import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from oceanfs.api.call import Call
from oceanfs.api.steps import run_blocking
from oceanfs.ctl.output import remark
from oceanfs.errors import OceanError

if TYPE_CHECKING:
    from oceanfs.api.progress import LongTask, TaskProgress
    from oceanfs.ctl.bar import ProgressLine

Readings = Generator["TaskProgress", None, None]

FIRST_DRAWN_S = 0.3
"""Work that is done within this time shows nothing, and imports nothing."""
TICK_S = 0.2


@contextmanager
def interruptible(advice: str | Callable[[], str]) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, BaseExceptionGroup) as cause:
        if isinstance(cause, BaseExceptionGroup) and cause.subgroup(KeyboardInterrupt) is None:
            raise
        if sys.stderr.isatty():
            print(file=sys.stderr)  # after the ^C that the terminal echoed
        raise OceanError(f"Interrupted. {advice if isinstance(advice, str) else advice()}".strip()) from None


class ProgressDisplay:
    """Draws progress from a thread of its own, since the work blocks. It never fails the work, nor holds it up."""

    def __init__(self, readings: Readings) -> None:
        self._readings, self._lock, self._ended = readings, threading.Lock(), threading.Event()
        self._bar: ProgressLine | None = None

    def __enter__(self) -> "ProgressDisplay":
        if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            threading.Thread(target=self._keep_drawing, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        with self._lock, suppress(OSError):
            if self._bar is not None:
                self._bar.close()

    def remark(self, line: str) -> None:
        with self._lock:
            if not self._ended.is_set():
                (remark if self._bar is None else self._bar.remark)(line)

    def _keep_drawing(self) -> None:
        if self._ended.wait(FIRST_DRAWN_S):
            return
        from oceanfs.ctl.bar import ProgressLine

        with suppress(OceanError, OSError), closing(self._readings):  # the work's own call reports any failure
            for progress in self._readings:
                with self._lock:
                    if self._ended.is_set():
                        return
                    if not _is_in_background():
                        self._bar = self._bar or ProgressLine()
                        self._bar.draw(progress)


@contextmanager
def waiting(state: Path, work: "LongTask", advice: str, path: str | None = None) -> Iterator[ProgressDisplay]:
    """Shows the progress of work that the daemon does."""
    with interruptible(advice), ProgressDisplay(_from_daemon(state, work, path)) as display:
        yield display


def polled(read: Callable[[], "TaskProgress"]) -> Readings:
    """Yields the progress of work that this process does."""
    while True:
        yield read()
        time.sleep(TICK_S)


def _from_daemon(state: Path, work: "LongTask", path: str | None) -> Readings:
    from oceanfs.api.progress import FollowProgress

    with closing(Call(state, FollowProgress(work, path))) as call:
        run_blocking(call.begin())
        while True:
            yield run_blocking(call.item())


def _is_in_background() -> bool:
    try:
        return os.tcgetpgrp(sys.stderr.fileno()) != os.getpgrp()
    except OSError:  # it is not this session's terminal
        return False
