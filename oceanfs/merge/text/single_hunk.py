"""Makes the commonest line merge without a diff: they changed one run of lines, and we have that run as it was.

A backlog of saves to one file is merged save by save, and a diff would find all of our side's changes again each time.
"""

from bisect import bisect_left

from oceanfs.merge.text.encodings import LF


def merge_single_hunk(base: bytes, ours: bytes, theirs: bytes) -> bytes | None:
    """Returns None unless each version has the lines around the hunk just once, so that its place is certain."""
    versions = base, ours, theirs = LF + base, LF + ours, LF + theirs
    shorter = min(len(base), len(theirs))
    head = bisect_left(range(1, shorter + 1), True, key=lambda size: base[:size] != theirs[:size])
    tail = bisect_left(range(1, shorter - head + 1), True, key=lambda size: base[-size:] != theirs[-size:])
    above_end, below_start = base.rfind(LF, 0, head), base.find(LF, len(base) - tail)
    start, end = base.rfind(LF, 0, above_end), base.find(LF, below_start + 1)
    if min(start, below_start, end) < 0:
        return None
    for line in (base[start : above_end + 1], base[below_start : end + 1]):
        if not line.strip() or not all(0 <= body.find(line) == body.rfind(line) for body in versions):
            return None
    before, found, after = ours.partition(base[start : end + 1])
    if not found:
        return None
    return (before + theirs[start : end + 1 + len(theirs) - len(base)] + after).removeprefix(LF)
