"""Drops from an alignment the lines that another, equally good, would pair differently.

Two versions often have several shortest diffs, and git may choose any. All of them lie between two extremes: the one
that deletes as early as it can, and the one that inserts as early as it can. What those two agree on, all do.
"""

from collections.abc import Iterator

from oceanfs.merge.text.alignment import LineRun, Lines, gaps_between, join_runs

_MAX_WINDOW_LINES = 6_000
_MIN_MARGIN_LINES = 16
_MAX_MARGIN_LINES = 500

OpenEnds = tuple[bool, bool]
"""Whether the old version, and the new, had no ending after its last line."""


def certain_runs(old: Lines, new: Lines, runs: list[LineRun], open_ends: OpenEnds) -> list[LineRun]:
    """Takes runs in the form that `align` gives, and returns those parts of them that every shortest diff has."""
    certain = [run for group in _groups(runs) for run in _certain_within(old, new, group, open_ends)]
    ends = [LineRun(0, 0, 0), *join_runs([run for run in certain if run.length]), LineRun(len(old), len(new), 0)]
    if len(ends) > 2 and ends[1][:2] == (0, 0):
        del ends[0]
    if len(ends) > 2 and (ends[-2].old + ends[-2].length, ends[-2].new + ends[-2].length) == (len(old), len(new)):
        del ends[-1]
    return ends


def _groups(runs: list[LineRun]) -> Iterator[list[LineRun]]:
    """Cuts the file inside the runs that are too long for any diff to pass by, so the cost follows the changes."""
    changed = sum(gap.old_end - gap.old + gap.new_end - gap.new for gap in gaps_between(runs))
    margin = min(changed + _MIN_MARGIN_LINES, _MAX_MARGIN_LINES)
    group: list[LineRun] = []
    for run in runs:
        is_full = bool(group) and max(run.old - group[0].old, run.new - group[0].new) > _MAX_WINDOW_LINES // 2
        if run.length <= 2 * margin and not is_full:
            group.append(run)
            continue
        edge = min(margin, run.length // 2)
        yield [*group, run._replace(length=edge)]
        yield [LineRun(run.old + edge, run.new + edge, run.length - 2 * edge)]
        group = [LineRun(run.old + run.length - edge, run.new + run.length - edge, edge)]
    yield group


def _certain_within(old: Lines, new: Lines, runs: list[LineRun], open_ends: OpenEnds) -> list[LineRun]:
    first, last = runs[0], runs[-1]
    a, b = old[first.old : last.old + last.length], new[first.new : last.new + last.length]
    if len(runs) == 1 or max(len(a), len(b)) > _MAX_WINDOW_LINES:
        return runs
    agreed = _agreed_pairs(a, b)
    if any(open_ends) and (last.old + last.length, last.new + last.length) == (len(old), len(new)):
        # To git, a last line with no ending differs from its like elsewhere, which makes other diffs the shortest.
        bare = (
            [*lines[:-1], lines[-1] + b"\0"] if is_open and lines else lines
            for lines, is_open in zip((a, b), open_ends, strict=True)
        )
        agreed &= _agreed_pairs(*bare) | {(i, j) for i, j in agreed if i == len(a) - 1 or j == len(b) - 1}
    pairs = ((run.old + step, run.new + step) for run in runs for step in range(run.length))
    return [LineRun(i, j, 1) for i, j in pairs if (i - first.old, j - first.new) in agreed]


def _agreed_pairs(old: Lines, new: Lines) -> set[tuple[int, int]]:
    shared = set(old).intersection(new)
    in_old, in_new = ([at for at, line in enumerate(lines) if line in shared] for lines in (old, new))
    a, b = [old[i] for i in in_old], [new[j] for j in in_new]
    if a == b:
        return set(zip(in_old, in_new, strict=True))
    agreed = set(_extreme_pairs(a, b)).intersection((i, j) for j, i in _extreme_pairs(b, a))
    return {(in_old[i], in_new[j]) for i, j in agreed}


def _extreme_pairs(a: Lines, b: Lines) -> Iterator[tuple[int, int]]:
    """Yields, last first, the longest common subsequence that lies earliest in `b`.

    This is the bit-parallel form of the usual table. A row is one integer, whose bit j is clear if `b[j]` lengthens
    the subsequence.
    """
    places: dict[bytes, int] = {}
    for j, line in enumerate(b):
        places[line] = places.get(line, 0) | 1 << j
    row = full = (1 << len(b)) - 1
    rows = []
    for line in a:
        matches = row & places[line]
        rows.append(row := ((row + matches) | (row - matches)) & full)
    j = len(b)
    for i in reversed(range(len(a))):
        j = (~rows[i] & ((1 << j) - 1)).bit_length()
        if j and a[i] == b[j - 1]:
            j -= 1
            yield i, j
