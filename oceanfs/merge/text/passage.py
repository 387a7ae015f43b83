"""The commonest line merge, made without a diff: they changed one passage, and we have it as it was.

A backlog of saves to one file is merged save by save, and a diff would find all of our side's changes again each time.
"""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import islice

from oceanfs.merge.text.spelling import LF

_MAX_CONTEXT_LINES = 8


def replace_passage(base: bytes, ours: bytes, theirs: bytes) -> bytes | None:
    """None unless the passage lies between two lines that each version has once, so that its place is certain."""
    versions = base, ours, theirs = LF + base, LF + ours, LF + theirs
    shorter = min(len(base), len(theirs))
    head = bisect_left(range(1, shorter + 1), True, key=lambda size: base[:size] != theirs[:size])
    tail = bisect_left(range(1, shorter - head + 1), True, key=lambda size: base[-size:] != theirs[-size:])
    above = _landmark(_lines_before(base, head), versions)
    below = above and _landmark(_lines_after(base, len(base) - tail), versions)
    if above is None or below is None:
        return None
    before, found, after = ours.partition(base[above.start : below.stop])
    if not found:
        return None
    return (before + theirs[above.start : below.stop + len(theirs) - len(base)] + after).removeprefix(LF)


def _landmark(lines: Iterator[slice], versions: tuple[bytes, ...]) -> slice | None:
    for place in islice(lines, _MAX_CONTEXT_LINES):
        line = versions[0][place]
        if line.strip() and all(0 <= body.find(line) == body.rfind(line) for body in versions):
            return place
    return None


def _lines_before(body: bytes, offset: int) -> Iterator[slice]:
    """Nearest first, each with the LF on either side of it."""
    end = body.rfind(LF, 0, offset)
    while (start := body.rfind(LF, 0, end)) >= 0:
        yield slice(start, end + 1)
        end = start


def _lines_after(body: bytes, offset: int) -> Iterator[slice]:
    start = body.find(LF, offset)
    while start >= 0 and (end := body.find(LF, start + 1)) >= 0:
        yield slice(start, end + 1)
        start = end
