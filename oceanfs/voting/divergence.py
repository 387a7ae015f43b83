"""Compares two lines of certified commits, either of which may have stretches left out."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Sequence
from itertools import combinations, pairwise

from oceanfs.history.pruned import is_in_line, is_plain_between
from oceanfs.history.version import VersionRecord
from oceanfs.keys.signed import Signed
from oceanfs.voting.catch_up import SkippingCommit

Line = Sequence[SkippingCommit]
"""Commits of one history, in order, each with its base."""
Divergence = tuple[SkippingCommit, SkippingCommit, SkippingCommit]
"""Two commits of one line, which may be the same, and a commit of the other that fits neither at nor between them."""


def cannot_be_one_history(commits: Collection[SkippingCommit]) -> bool:
    """Whether a few commits prove a fork. A version between two that are in line must be in line with both."""
    for one, other in combinations(commits, 2):
        overlap = _number(one.base) < other.last.number and _number(other.base) < one.last.number
        if overlap and one.commit.id != other.commit.id:
            return True
    ends = {each.id: each for commit in commits for each in (commit.base, commit.versions[-1])}
    versions = sorted(ends.values(), key=_number)
    return not all(_may_lead_to(*pair) for pair in pairwise(versions)) or any(
        is_in_line(low.body, high.body)
        and not (is_in_line(low.body, middle.body) and is_in_line(middle.body, high.body))
        for low, middle, high in combinations(versions, 3)
    )


def first_divergence(one: Line, other: Line) -> Divergence | None:
    found = (next(_divergences(*sides), None) for sides in ((one, other), (other, one)))
    return min(filter(None, found), key=lambda each: each[2].last.number, default=None)


def passes_through(line: Line, version: Signed[VersionRecord]) -> bool:
    """Whether a line's commit begins or ends at this version, or the line leaves it out and has all of its updates."""
    place = bisect_left(line, _number(version), key=lambda each: each.last.number)
    if place == len(line):
        return False
    if _number(version) >= _number(base := line[place].base):
        return version.id in (base.id, line[place].commit.id)
    return is_plain_between(version.body, base.body)


def _divergences(line: Line, other: Line) -> Iterator[Divergence]:
    for earlier, later in pairwise([*line[:1], *line]):
        start = bisect_left(other, _number(earlier.base), key=lambda each: each.last.number)
        for commit in other[start : bisect_right(other, later.last.number, key=lambda each: _number(each.base))]:
            if cannot_be_one_history((later, commit)):
                yield later, later, commit
            elif cannot_be_one_history((earlier, later, commit)):
                yield earlier, later, commit


def _may_lead_to(earlier: Signed[VersionRecord], later: Signed[VersionRecord]) -> bool:
    if _number(later) == _number(earlier) + 1:
        return later.body.previous == earlier.id
    return _number(later) > _number(earlier) and later.body.vector.covers(earlier.body.vector)


def _number(version: Signed[VersionRecord]) -> int:
    return version.body.number
