"""A set of version numbers, held as runs of consecutive ones."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass


@dataclass(frozen=True, slots=True, order=True)
class VersionSpan:
    """The versions from `start` up to, and not including, `stop`."""

    start: int
    stop: int


@dataclass(frozen=True, slots=True)
class VersionSpans:
    """Spans in order, of which none is empty and no two touch."""

    spans: tuple[VersionSpan, ...] = ()

    def __contains__(self, number: int) -> bool:
        return self.holding(number) is not None

    @property
    def stop(self) -> int:
        """One more than the highest number, or 0."""
        return self.spans[-1].stop if self.spans else 0

    def holding(self, number: int) -> VersionSpan | None:
        place = bisect_right(self.spans, number, key=lambda span: span.stop)
        return self.spans[place] if place < len(self.spans) and self.spans[place].start <= number else None

    def joined(self, more: Iterable[VersionSpan]) -> "VersionSpans":
        spans: list[VersionSpan] = []
        for span in sorted(each for each in (*self.spans, *more) if each.start < each.stop):
            if spans and span.start <= spans[-1].stop:
                spans[-1] = VersionSpan(spans[-1].start, max(spans[-1].stop, span.stop))
            else:
                spans.append(span)
        return VersionSpans(tuple(spans))

    def below(self, stop: int) -> "VersionSpans":
        return VersionSpans().joined(VersionSpan(each.start, min(each.stop, stop)) for each in self.spans)

    def gaps(self, start: int, stop: int) -> Iterator[VersionSpan]:
        """Yields the runs of numbers in [start, stop) that are not in the set."""
        for span in (*self.spans, VersionSpan(stop, stop)):
            if start < (end := min(span.start, stop)):
                yield VersionSpan(start, end)
            start = max(start, span.stop)
