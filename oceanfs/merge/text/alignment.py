"""Finds which lines two versions have in common, at a bounded cost."""

from bisect import bisect_left
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

# Work is counted, not timed, so that every device gives up at the same point. A unit is one line hashed.
_WORK_BUDGET = 160_000
_GAP_WORK = 24
_MYERS_STEP_WORK = 3
_LINES_COMPARED_PER_UNIT = 8
_MAX_MYERS_EDITS = 256
_MAX_CHANGES = 4_000

Lines = list[bytes]


class LineRun(NamedTuple):
    """Consecutive lines that both versions have: where they start in each, and how many there are."""

    old: int
    new: int
    length: int


class LineGap(NamedTuple):
    """Lines of the old version, and those of the new that stand in their place."""

    old: int
    old_end: int
    new: int
    new_end: int


def align(old: Lines, new: Lines) -> list[LineRun]:
    """Returns the common lines in order. The first and the last run, which may be empty, are the common ends."""
    runs = _Aligner(old, new).runs()
    return runs if len(runs) <= _MAX_CHANGES else [runs[0], runs[-1]]


def gaps_between(runs: list[LineRun]) -> list[LineGap]:
    return [LineGap(a.old + a.length, b.old, a.new + a.length, b.new) for a, b in pairwise(runs)]


def equal_lines(a: Lines, i: int, b: Lines, j: int, limit: int, *, backwards: bool = False) -> int:
    """Counts the lines that agree from these places. It compares growing slices, to keep the loop out of Python."""
    count, step = 0, 1
    while step := min(step, limit - count):
        offset = -count - step if backwards else count
        if a[i + offset : i + offset + step] == b[j + offset : j + offset + step]:
            count, step = count + step, min(step * 2, 1024)
        else:
            limit, step = count + step - 1, step // 2
    return count


class _Aligner:
    """Runs patience diff, and Myers's in gaps that have no unique line. A gap beyond the budget stays unaligned."""

    def __init__(self, old: Lines, new: Lines) -> None:
        self._old, self._new = old, new
        self._work_left = _WORK_BUDGET

    def runs(self) -> list[LineRun]:
        head, whole, tail = self._trim(LineGap(0, len(self._old), 0, len(self._new)))
        found: list[LineRun] = []
        gaps = [whole]
        while gaps and self._work_left > 0:
            self._work_left -= _GAP_WORK
            before, gap, after = self._trim(gaps.pop())
            found += before, after
            if gap.old == gap.old_end or gap.new == gap.new_end:
                continue
            if anchors := self._anchors(gap):
                found += anchors
                gaps += gaps_between([LineRun(gap.old, gap.new, 0), *anchors, LineRun(gap.old_end, gap.new_end, 0)])
            else:
                found += self._myers(gap)
        return [head, *join_runs(sorted(run for run in found if run.length)), tail]

    def _trim(self, gap: LineGap) -> tuple[LineRun, LineGap, LineRun]:
        limit = min(gap.old_end - gap.old, gap.new_end - gap.new)
        head = equal_lines(self._old, gap.old, self._new, gap.new, limit)
        tail = equal_lines(self._old, gap.old_end, self._new, gap.new_end, limit - head, backwards=True)
        rest = LineGap(gap.old + head, gap.old_end - tail, gap.new + head, gap.new_end - tail)
        return LineRun(gap.old, gap.new, head), rest, LineRun(rest.old_end, rest.new_end, tail)

    def _anchors(self, gap: LineGap) -> list[LineRun]:
        """Returns runs along the longest chain of lines that each version has once."""
        work = gap.old_end - gap.old + gap.new_end - gap.new
        if work > self._work_left:
            return []
        self._work_left -= work
        old, new = self._old[gap.old : gap.old_end], self._new[gap.new : gap.new_end]
        in_old, in_new = Counter(old), Counter(new)
        places = {line: j for j, line in enumerate(new, gap.new) if in_new[line] == 1}
        origins = {places[line]: i for i, line in enumerate(old, gap.old) if line in places and in_old[line] == 1}
        chain = _longest_rise(list(origins))
        # Neighbours on one diagonal make one run if all between them agrees, which is so for most of a file.
        runs: list[LineRun] = []
        at = 0
        while at < len(chain) and len(runs) <= _MAX_CHANGES:
            i, j = origins[chain[at]], chain[at]
            length = equal_lines(self._old, i, self._new, j, min(gap.old_end - i, gap.new_end - j))
            runs.append(LineRun(i, j, length))
            at = bisect_left(chain, j + length, at)
            while at < len(chain) and origins[chain[at]] < i + length:
                at += 1
        return runs

    def _myers(self, gap: LineGap) -> list[LineRun]:
        """Returns the runs of a shortest edit script, or none if that is too long to find."""
        old, new = self._old, self._new
        width, height = gap.old_end - gap.old, gap.new_end - gap.new
        if self._share_no_line(gap):
            return []
        # For each diagonal x - y: the furthest x, and the runs on the way there, the last first.
        front: dict[int, tuple[int, tuple[LineRun, ...]]] = {1: (0, ())}
        for edits in range(_MAX_MYERS_EDITS + 1):
            for k in range(-edits, edits + 1, 2):
                self._work_left -= _MYERS_STEP_WORK
                if self._work_left < 0:
                    return []
                if k == -edits or (k != edits and front[k - 1][0] < front[k + 1][0]):
                    x, trail = front[k + 1]
                else:
                    x, trail = front[k - 1]
                    x += 1
                i, j = gap.old + x, gap.new + x - k
                if i < gap.old_end and j < gap.new_end and old[i] == new[j]:
                    length = equal_lines(old, i, new, j, min(gap.old_end - i, gap.new_end - j))
                    self._work_left -= 2 * _MYERS_STEP_WORK * length.bit_length() + length // _LINES_COMPARED_PER_UNIT
                    x, trail = x + length, (LineRun(i, j, length), *trail)
                if x >= width and x - k >= height:
                    return list(trail)
                front[k] = x, trail
        return []

    def _share_no_line(self, gap: LineGap) -> bool:
        """Whether a short gap was wholly rewritten, so that the budget need not be spent on searching it."""
        if gap.old_end - gap.old + gap.new_end - gap.new > _MAX_MYERS_EDITS:
            return False
        return set(self._old[gap.old : gap.old_end]).isdisjoint(self._new[gap.new : gap.new_end])


def join_runs(runs: list[LineRun]) -> list[LineRun]:
    joined: list[LineRun] = []
    for run in runs:
        if joined and run.old - joined[-1].old == run.new - joined[-1].new == joined[-1].length:
            joined[-1] = joined[-1]._replace(length=joined[-1].length + run.length)
        else:
            joined.append(run)
    return joined


def _longest_rise(values: list[int]) -> list[int]:
    """Returns a longest increasing subsequence of distinct values."""
    if values == sorted(values):
        return values
    tops: list[int] = []
    previous: dict[int, int] = {}
    for value in values:
        pile = bisect_left(tops, value)
        if pile:
            previous[value] = tops[pile - 1]
        if pile == len(tops):
            tops.append(value)
        else:
            tops[pile] = value
    chain = [tops[-1]]
    while chain[-1] in previous:
        chain.append(previous[chain[-1]])
    return chain[::-1]
