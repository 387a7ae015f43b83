"""The three-way merge of parsed values, which says what a merged file ought to mean."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from oceanfs.merge.text.alignment import LineGap, align, gaps_between

Value = Any
"""A dict with strings for keys, a list, or anything else, which is compared whole."""

KIND, NAME = "\0kind", "\0name"
"""Under these keys a reader says what a node is, and what tells it from others of its kind in one list."""

MAX_DEPTH = 100
"""This is far below where any parser runs out of stack, a point that differs between devices."""
MAX_VALUES = 500_000

_NAMING_KEYS = NAME, "id", "name", "key"
_ABSENT = object()


class Disagreement(Exception):
    """The two sides' changes give no one value."""


class _Edits(NamedTuple):
    """What one side did to a list, by the indexes of the base's items."""

    kept: dict[int, Value]
    inserted: dict[int, list[Value]]
    """Place 2i is before item i, and place 2i + 1 is instead of it."""


def unique_keys(pairs: Iterable[tuple[str, Value]]) -> dict[str, Value]:
    listed = list(pairs)
    if len(mapping := dict(listed)) < len(listed):
        raise ValueError("A key is there twice.")
    return mapping


def check_bounds(value: Value) -> None:
    level, count = [value], 0
    for _ in range(MAX_DEPTH):
        containers = (each.values() if type(each) is dict else each for each in level if type(each) in (dict, list))
        level = [child for container in containers for child in container]
        if (count := count + len(level)) > MAX_VALUES:
            raise ValueError("It has too many values.")
    if level:
        raise ValueError("It is nested too deeply.")


def merge_values(base: Value, ours: Value, theirs: Value) -> Value:
    if ours in (base, theirs):
        return theirs
    if theirs == base:
        return ours
    if base is _ABSENT and type(ours) is dict:
        base = {}  # as when the sides add `[tool.a]` and `[tool.b]`
    kinds = {type(base), type(ours), type(theirs)}
    if kinds == {dict}:
        merged = {}
        for key in base | ours | theirs:
            merged[key] = merge_values(base.get(key, _ABSENT), ours.get(key, _ABSENT), theirs.get(key, _ABSENT))
        return {key: value for key, value in merged.items() if value is not _ABSENT}
    if kinds == {list}:
        return _merge_lists(base, ours, theirs)
    if kinds == {str} and "\n" in base:
        return "\n".join(_merge_lists(base.split("\n"), ours.split("\n"), theirs.split("\n"), are_named=False))
    raise Disagreement


def _merge_lists(base: list[Value], ours: list[Value], theirs: list[Value], *, are_named: bool = True) -> list[Value]:
    mine, new = _edits(base, ours), _edits(base, theirs)
    merged: list[Value] = []
    for place in range(2 * len(base) + 1):
        shorter, longer = sorted((mine.inserted.get(place, []), new.inserted.get(place, [])), key=len)
        if longer[: len(shorter)] != shorter:
            raise Disagreement
        merged += longer
        if place % 2:
            at = place // 2
            item = merge_values(base[at], mine.kept.get(at, _ABSENT), new.kept.get(at, _ABSENT))
            merged += [] if item is _ABSENT else [item]
    if are_named:
        old, ours_named, theirs_named, named = (Counter(map(_name, each)) for each in (base, ours, theirs, merged))
        for name in named.keys() - old.keys() - {None}:
            if named[name] > max(ours_named[name], theirs_named[name]):
                raise Disagreement  # both added it, in different places
    return merged


def _edits(base: list[Value], side: list[Value]) -> _Edits:
    """Pairs equal items. In the gaps it pairs items of one name, and in the remaining gaps items of one kind."""
    edits = _Edits({}, {})
    gaps = [LineGap(0, len(base), 0, len(side))]
    for label in (lambda item: item, lambda item: (_kind(item), _name(item)), _kind):
        narrower: list[LineGap] = []
        for gap in gaps:
            old, new = base[gap.old : gap.old_end], side[gap.new : gap.new_end]
            runs = align(*([ascii(label(item)).encode() for item in items] for items in (old, new)))
            runs = [run._replace(old=run.old + gap.old, new=run.new + gap.new) for run in runs]
            edits.kept.update((run.old + i, side[run.new + i]) for run in runs for i in range(run.length))
            narrower += [each for each in gaps_between(runs) if each.new < each.new_end]
        gaps = narrower
    for gap in gaps:
        edits.inserted[2 * gap.old + (gap.old < gap.old_end)] = side[gap.new : gap.new_end]
    return edits


def _kind(item: Value) -> object:
    return item.get(KIND) if type(item) is dict else type(item).__name__


def _name(item: Value) -> object:
    """Returns what would make two items of a list the same thing said twice, or None."""
    if type(item) is dict:
        names = (item[key] for key in _NAMING_KEYS if key in item)
        return next((name for name in names if type(name) not in (dict, list)), None)
    return item if type(item) is str and item.strip() else None
