"""What happened in a run, for a person to read and for tests to count."""

from collections import Counter
from collections.abc import Callable

from testkit.simulation.clock import Clock


class Trace:
    """Counts the events of a run, and writes each as a line if asked to."""

    def __init__(self, clock: Clock, write_line: Callable[[str], None] | None = None) -> None:
        self.counts: Counter[str] = Counter()
        self._clock, self._write_line = clock, write_line

    def note(self, who: str, what: str, detail: str = "") -> None:
        self.counts[what] += 1
        if self._write_line is not None:
            self._write_line(f"{self._clock.now_s:10.4f}  {who:8} {what} {detail}".rstrip())
