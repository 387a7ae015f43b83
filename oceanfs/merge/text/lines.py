"""Finds what each side did to the base's lines, and applies both sides' changes together.

A diff is a guess: among repeated lines, several alignments fit. So each change is widened over all the lines that it
could as well have been made at, and two changes merge only if they stay apart even then.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from oceanfs.merge.text.alignment import LineGap, Lines, align, equal_lines, gaps_between
from oceanfs.merge.text.ambiguity import OpenEnds, certain_runs

Join = Callable[[Lines, Lines], Lines | None]
"""A function that joins the records that we and they added at the end, or returns None if it cannot."""


class Hunk(NamedTuple):
    """One side's change to the base: `lines` take the place of `base[start:end]`."""

    start: int
    end: int
    lines: Lines
    inserts: bool
    """Whether the hunk may be an insertion at either of its edges."""

    @property
    def growth(self) -> int:
        return len(self.lines) - (self.end - self.start)

    @property
    def adds(self) -> bool:
        """Whether some of its lines may be new, and not rewritten ones."""
        return self.inserts or self.growth > 0


def diff(old: Lines, new: Lines, open_ends: OpenEnds = (False, False)) -> list[Hunk]:
    """Returns the hunks in order, with an unchanged line between any two."""
    runs = certain_runs(old, new, align(old, new), open_ends)
    gaps = gaps_between(runs)
    wide: list[tuple[LineGap, bool]] = []
    last = gaps[0]
    for gap, (above, below) in zip(gaps, pairwise(runs), strict=True):
        if gap.old == gap.old_end and gap.new == gap.new_end:
            continue
        # A line on both sides of a gap may be unchanged, with the lines around it inserted.
        inserts = gap.old == gap.old_end or not set(old[gap.old : gap.old_end]).isdisjoint(new[gap.new : gap.new_end])
        up, down = _slack(old, new, gap, above.length, below.length)
        start, new_start = gap.old - up, gap.new - up
        if wide and (start <= wide[-1][0].old_end or _is_swap(old, new, last, gap)):
            previous, also_inserts = wide.pop()
            start, new_start, inserts = previous.old, previous.new, inserts or also_inserts
        wide.append((LineGap(start, gap.old_end + down, new_start, gap.new_end + down), inserts))
        last = gap
    return [Hunk(gap.old, gap.old_end, new[gap.new : gap.new_end], inserts) for gap, inserts in wide]


def merge_changes(
    base: Lines, ours: list[Hunk], theirs: list[Hunk], join: Join | None = None, *, is_checked: bool = False
) -> Lines | None:
    """Returns the base with both sides' hunks, or None if they conflict, or might.

    New lines may touch the other side's change only in a file of independent records, for which `join` is given, or
    if the result `is_checked` for its keys and values.
    """
    kept: list[Hunk] = []
    for change in sorted(ours + theirs, key=lambda change: (change.start, change.end)):
        if not kept or kept[-1].end < change.start:
            kept.append(change)
        elif _appends(base, kept[-1]) and _appends(base, change):
            added = _both_additions(_appended(base, ours[-1]), _appended(base, theirs[-1]), join)
            if added is None:
                return None
            kept[-1] = Hunk(len(base), len(base), added, True)
        elif (union := _union(kept[-1], change)) is not None:
            kept[-1] = union
        elif _can_touch(kept[-1], change) and (join or _keep_their_context(base, kept[-1], change, is_checked)):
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
    """Appends the lines. Returns False if a CR and an LF have fused into one ending, which loses a line."""
    fuses = bool(merged and lines) and merged[-1].endswith(b"\r") and lines[0] == b"\n"
    merged += lines
    return not fuses


def _appends(base: Lines, change: Hunk) -> bool:
    return change.end == len(base) and change.lines[: change.end - change.start] == base[change.start :]


def _appended(base: Lines, change: Hunk) -> Lines:
    return change.lines[len(base) - change.start :]


def _both_additions(ours: Lines, theirs: Lines, join: Join | None) -> Lines | None:
    """Joins two additions at the end. One that begins with all of the other stands for both."""
    shorter, longer = sorted((ours, theirs), key=len)
    if longer[: len(shorter)] == shorter:
        return longer
    return None if join is None else join(ours, theirs)


def _union(first: Hunk, second: Hunk) -> Hunk | None:
    """Makes one hunk of two that are the same, or that rewrite line for line and agree where they overlap."""
    if (first.start, first.end, first.lines) == (second.start, second.end, second.lines):
        return first._replace(inserts=first.inserts or second.inserts)
    offset, shared = second.start - first.start, min(first.end, second.end) - second.start
    if first.growth or second.growth or first.inserts or second.inserts or not shared:
        return None
    if first.lines[offset : offset + shared] != second.lines[:shared]:
        return None
    if second.end <= first.end:
        return first
    return Hunk(first.start, second.end, first.lines + second.lines[shared:], False)


def _can_touch(first: Hunk, second: Hunk) -> bool:
    if second.start < first.end or (first.inserts and second.inserts):
        return False
    # A line that both have gained where they meet may be one insertion, made on both sides.
    return not (first.growth or second.growth) or set(filter(bytes.strip, first.lines)).isdisjoint(second.lines)


def _keep_their_context(base: Lines, first: Hunk, second: Hunk, is_checked: bool) -> bool:
    """Whether new lines keep their neighbour. Even in a checked file it may only be reworded, at the same indent."""
    for adding, other, edge in ((first, second, 0), (second, first, -1)):
        if adding.adds:
            if not is_checked or other.growth or other.inserts:
                return False
            if indentation(base[other.start : other.end][edge]) != indentation(other.lines[edge]):
                return False
    return True


def indentation(line: bytes) -> int:
    return len(line) - len(line.lstrip(b" \t"))


def _is_swap(old: Lines, new: Lines, first: LineGap, second: LineGap) -> bool:
    """Whether lines have moved past about as many others, so that it may as well have been those that moved."""
    for source, target in ((first, second), (second, first)):
        removed, added = old[source.old : source.old_end], new[target.new : target.new_end]
        is_near = second.old - first.old_end <= 2 * min(len(removed), len(added))
        if is_near and not set(filter(bytes.strip, removed)).isdisjoint(added):
            return True
    return False


def _slack(old: Lines, new: Lines, gap: LineGap, above: int, below: int) -> tuple[int, int]:
    """Returns how far up and down the lines that a gap gains or loses could slide."""
    growth = (gap.new_end - gap.new) - (gap.old_end - gap.old)
    if not growth:
        return 0, 0
    lines, start, end = (new, gap.new, gap.new_end) if growth > 0 else (old, gap.old, gap.old_end)
    up = equal_lines(lines, start, lines, start + abs(growth), above, backwards=True)
    return up, equal_lines(lines, end, lines, end - abs(growth), below)
