"""What each side did to the base's lines, and both sides' changes together.

A diff is a guess: among repeated lines, several alignments fit. So each change is widened over all the lines that it
could as well have been made at, and two changes merge only if they stay apart even then.
"""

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


class Change(NamedTuple):
    """`lines` take the place of `base[start:end]`."""

    start: int
    end: int
    lines: Lines
    inserts: bool
    """It may be an insertion at either of its edges."""

    @property
    def growth(self) -> int:
        return len(self.lines) - (self.end - self.start)


class _Run(NamedTuple):
    """Lines that both versions have."""

    old: int
    new: int
    length: int


class _Gap(NamedTuple):
    old: int
    old_end: int
    new: int
    new_end: int


def diff(old: Lines, new: Lines) -> list[Change]:
    """In order, with an unchanged line between any two."""
    runs = _Aligner(old, new).runs()
    if len(runs) > _MAX_CHANGES:
        runs = [runs[0], runs[-1]]
    gaps = [_Gap(a.old + a.length, b.old, a.new + a.length, b.new) for a, b in pairwise(runs)]
    wide: list[tuple[_Gap, bool]] = []
    last = gaps[0]
    for gap, (above, below) in zip(gaps, pairwise(runs), strict=True):
        if gap.old == gap.old_end and gap.new == gap.new_end:
            continue
        inserts = gap.old == gap.old_end
        up, down = _slack(old, new, gap, above.length, below.length)
        start, new_start = gap.old - up, gap.new - up
        if wide and (start <= wide[-1][0].old_end or _is_swap(old, new, last, gap)):
            previous, also_inserts = wide.pop()
            start, new_start, inserts = previous.old, previous.new, inserts or also_inserts
        wide.append((_Gap(start, gap.old_end + down, new_start, gap.new_end + down), inserts))
        last = gap
    return [Change(gap.old, gap.old_end, new[gap.new : gap.new_end], inserts) for gap, inserts in wide]


def merge_changes(base: Lines, ours: list[Change], theirs: list[Change]) -> Lines | None:
    """None if the changes conflict, or might."""
    kept: list[Change] = []
    # The sort is stable, which puts our insertion before theirs.
    for change in sorted(ours + theirs, key=lambda change: (change.start, change.end)):
        if not kept or kept[-1].end < change.start:
            kept.append(change)
        elif kept[-1].end == len(base) and _appends(base, kept[-1]) and _appends(base, change):
            first, second = (_appended(base, side[-1]) for side in (ours, theirs))
            kept[-1] = Change(len(base), len(base), first if first == second else first + second, True)
        elif (union := _union(kept[-1], change)) is not None:
            kept[-1] = union
        elif _can_follow(kept[-1], change):
            kept.append(change)
        else:
            return None
    merged: Lines = []
    done = 0
    for change in kept:
        if not (_extend(merged, base[done : change.start]) and _extend(merged, change.lines)):
            return None
        done = change.end
    return merged if _extend(merged, base[done:]) else None


def _extend(merged: Lines, lines: Lines) -> bool:
    """False if a CR and an LF would fuse into one ending, which loses a line."""
    fuses = bool(merged and lines) and merged[-1].endswith(b"\r") and lines[0] == b"\n"
    merged += lines
    return not fuses


def _appends(base: Lines, change: Change) -> bool:
    return change.end == len(base) and change.lines[: change.end - change.start] == base[change.start :]


def _appended(base: Lines, change: Change) -> Lines:
    return change.lines[len(base) - change.start :]


def _union(first: Change, second: Change) -> Change | None:
    """One change for two that are the same, or that rewrite line for line and agree where they overlap."""
    if (first.start, first.end, first.lines) == (second.start, second.end, second.lines):
        return first._replace(inserts=first.inserts or second.inserts)
    offset, shared = second.start - first.start, min(first.end, second.end) - second.start
    if first.growth or second.growth or first.inserts or second.inserts or not shared:
        return None
    if first.lines[offset : offset + shared] != second.lines[:shared]:
        return None
    if second.end <= first.end:
        return first
    return Change(first.start, second.end, first.lines + second.lines[shared:], False)


def _can_follow(first: Change, second: Change) -> bool:
    if second.start < first.end or (first.inserts and second.inserts):
        return False
    # A line that both have gained where they meet may be one insertion, made on both sides.
    return not (first.growth or second.growth) or set(filter(bytes.strip, first.lines)).isdisjoint(second.lines)


def _is_swap(old: Lines, new: Lines, first: _Gap, second: _Gap) -> bool:
    """Lines have moved past about as many others, so it may as well have been those that moved."""
    for source, target in ((first, second), (second, first)):
        removed, added = old[source.old : source.old_end], new[target.new : target.new_end]
        is_near = second.old - first.old_end <= 2 * min(len(removed), len(added))
        if is_near and not set(filter(bytes.strip, removed)).isdisjoint(added):
            return True
    return False


def _slack(old: Lines, new: Lines, gap: _Gap, above: int, below: int) -> tuple[int, int]:
    """How far up and down the lines that a gap gains or loses could slide."""
    growth = (gap.new_end - gap.new) - (gap.old_end - gap.old)
    if not growth:
        return 0, 0
    lines, start, end = (new, gap.new, gap.new_end) if growth > 0 else (old, gap.old, gap.old_end)
    return (
        _equal_lines(lines, start, lines, start + abs(growth), above, backwards=True),
        _equal_lines(lines, end, lines, end - abs(growth), below),
    )


def _equal_lines(a: Lines, i: int, b: Lines, j: int, limit: int, *, backwards: bool = False) -> int:
    """How many lines agree from these places. It compares slices of growing size, to keep the loop out of Python."""
    count, step = 0, 1
    while step := min(step, limit - count):
        offset = -count - step if backwards else count
        if a[i + offset : i + offset + step] == b[j + offset : j + offset + step]:
            count, step = count + step, min(step * 2, 1024)
        else:
            limit, step = count + step - 1, step // 2
    return count


class _Aligner:
    """Patience diff, with Myers's for gaps that have no unique line. A gap beyond the budget stays unaligned."""

    def __init__(self, old: Lines, new: Lines) -> None:
        self._old, self._new = old, new
        self._work_left = _WORK_BUDGET

    def runs(self) -> list[_Run]:
        """In order. The first and the last, which may be empty, are the common ends."""
        head, whole, tail = self._trim(_Gap(0, len(self._old), 0, len(self._new)))
        found: list[_Run] = []
        gaps = [whole]
        while gaps and self._work_left > 0:
            self._work_left -= _GAP_WORK
            before, gap, after = self._trim(gaps.pop())
            found += before, after
            if gap.old == gap.old_end or gap.new == gap.new_end:
                continue
            if anchors := self._anchors(gap):
                found += anchors
                edges = pairwise([_Run(gap.old, gap.new, 0), *anchors, _Run(gap.old_end, gap.new_end, 0)])
                gaps += [_Gap(a.old + a.length, b.old, a.new + a.length, b.new) for a, b in edges]
            else:
                found += self._myers(gap)
        return [head, *_joined(sorted(run for run in found if run.length)), tail]

    def _trim(self, gap: _Gap) -> tuple[_Run, _Gap, _Run]:
        limit = min(gap.old_end - gap.old, gap.new_end - gap.new)
        head = _equal_lines(self._old, gap.old, self._new, gap.new, limit)
        tail = _equal_lines(self._old, gap.old_end, self._new, gap.new_end, limit - head, backwards=True)
        rest = _Gap(gap.old + head, gap.old_end - tail, gap.new + head, gap.new_end - tail)
        return _Run(gap.old, gap.new, head), rest, _Run(rest.old_end, rest.new_end, tail)

    def _anchors(self, gap: _Gap) -> list[_Run]:
        """The longest chain of lines that each version has once."""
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
        runs: list[_Run] = []
        at = 0
        while at < len(chain) and len(runs) <= _MAX_CHANGES:
            i, j = origins[chain[at]], chain[at]
            length = _equal_lines(self._old, i, self._new, j, min(gap.old_end - i, gap.new_end - j))
            runs.append(_Run(i, j, length))
            at = bisect_left(chain, j + length, at)
            while at < len(chain) and origins[chain[at]] < i + length:
                at += 1
        return runs

    def _myers(self, gap: _Gap) -> list[_Run]:
        """The runs of a shortest edit script, or none if that is too long to find."""
        old, new = self._old, self._new
        width, height = gap.old_end - gap.old, gap.new_end - gap.new
        if self._share_no_line(gap):
            return []
        # For each diagonal x - y: the furthest x, and the runs on the way there as a linked list.
        front: dict[int, tuple[int, _Trail]] = {1: (0, None)}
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
                    length = _equal_lines(old, i, new, j, min(gap.old_end - i, gap.new_end - j))
                    self._work_left -= 2 * _MYERS_STEP_WORK * length.bit_length() + length // _LINES_COMPARED_PER_UNIT
                    x, trail = x + length, (_Run(i, j, length), trail)
                if x >= width and x - k >= height:
                    return _unwind(trail)
                front[k] = x, trail
        return []

    def _share_no_line(self, gap: _Gap) -> bool:
        """Spares the budget a search through a passage that was rewritten."""
        if gap.old_end - gap.old + gap.new_end - gap.new > _MAX_MYERS_EDITS:
            return False
        return set(self._old[gap.old : gap.old_end]).isdisjoint(self._new[gap.new : gap.new_end])


_Trail = tuple[_Run, "_Trail"] | None


def _unwind(trail: _Trail) -> list[_Run]:
    runs = []
    while trail is not None:
        run, trail = trail
        runs.append(run)
    return runs


def _joined(runs: list[_Run]) -> list[_Run]:
    joined: list[_Run] = []
    for run in runs:
        if joined and run.old - joined[-1].old == run.new - joined[-1].new == joined[-1].length:
            joined[-1] = joined[-1]._replace(length=joined[-1].length + run.length)
        else:
            joined.append(run)
    return joined


def _longest_rise(values: list[int]) -> list[int]:
    """A longest increasing subsequence of distinct values."""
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
