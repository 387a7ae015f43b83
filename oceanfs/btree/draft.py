"""Changes held in memory over an immutable tree. Making one reads no block, so it never waits."""

from bisect import bisect_left, insort
from collections.abc import Iterator

from oceanfs.blocks.names import Ref
from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Edit, Tree

MAX_REMEMBERED = 4096
_FEW_KEYS = 64


class Draft:
    """A tree with edits over it, and a log by which the recent ones can be undone."""

    __slots__ = ("_keys", "_remembered", "_unsorted", "base", "edited", "undo")

    def __init__(self, base: Tree) -> None:
        self.base = base
        self.edited: dict[bytes, Value | None] = {}
        self.undo: list[tuple[bytes, bool, Value | None]] = []
        """For each `set` since `forget_recent`, this has the key, whether it had an edit before, and that edit."""
        self._keys: list[bytes] = []
        self._unsorted: list[bytes] = []
        """The edited keys are in `_keys`, sorted, or else here until a scan needs them."""
        self._remembered: dict[bytes, Value | None] = {}
        """A cache of the base's answers. One operation asks for the same few keys again and again."""

    def __len__(self) -> int:
        return len(self.edited)

    def get(self, key: bytes) -> Value | None:
        if key in self.edited:
            return self.edited[key]
        remembered = self._remembered
        if key in remembered:
            return remembered[key]
        if not self.base.root:
            return None
        if len(remembered) >= MAX_REMEMBERED:
            remembered.clear()
        value = remembered[key] = self.base.get(key)
        return value

    def set(self, key: bytes, value: Value | None) -> None:
        edited = self.edited
        was_edited = key in edited
        self.undo.append((key, was_edited, edited.get(key)))
        if value is None and not self.base.root:
            self._drop(key)
        else:
            edited[key] = value
            if not was_edited:
                self._unsorted.append(key)

    def scan(self, start: bytes, stop: bytes) -> Iterator[tuple[bytes, Value]]:
        """Yields the entries with start <= key < stop, in order. The draft must not change while this runs."""
        keys = self._sorted()
        first, end = bisect_left(keys, start), bisect_left(keys, stop)
        return self.base.scan(start, stop) if first >= end else self._merged(first, end, self.base.scan(start, stop))

    def _merged(self, at: int, end: int, below: Iterator[tuple[bytes, Value]]) -> Iterator[tuple[bytes, Value]]:
        keys, edited = self._keys, self.edited
        for key, stored in below:
            while at < end and keys[at] <= key:
                if (value := edited[keys[at]]) is not None:
                    yield keys[at], value
                at += 1
            if key not in edited:
                yield key, stored
        for place in range(at, end):
            if (value := edited[keys[place]]) is not None:
                yield keys[place], value

    def edits(self) -> list[Edit]:
        return [(key, self.edited[key]) for key in self._sorted()]

    def refs(self) -> list[Ref]:
        refs = [self.base.root, *(value.ref for value in self.edited.values() if value is not None)]
        return [ref for ref in refs if ref]

    def tree(self) -> Tree:
        """Writes out the tree that the draft describes. The draft stays as it is."""
        return self.base.edited(self.edits())

    def reset(self, base: Tree) -> None:
        self.base = base
        for kept in (self.edited, self.undo, self._keys, self._unsorted, self._remembered):
            kept.clear()

    def roll_back(self, mark: int) -> None:
        while len(self.undo) > mark:
            key, was_edited, value = self.undo.pop()
            if not was_edited:
                self._drop(key)
                continue
            if key not in self.edited:
                self._unsorted.append(key)
            self.edited[key] = value

    def recent(self) -> list[Edit]:
        return [(key, self.edited.get(key)) for key in {key for key, _, _ in self.undo}]

    def forget_recent(self) -> None:
        self.undo.clear()

    def _drop(self, key: bytes) -> None:
        if key in self.edited:
            keys = self._sorted()
            del self.edited[key], keys[bisect_left(keys, key)]

    def _sorted(self) -> list[bytes]:
        keys, unsorted = self._keys, self._unsorted
        if len(unsorted) > _FEW_KEYS:
            keys += unsorted
            keys.sort()
        else:
            for key in unsorted:
                insort(keys, key)
        unsorted.clear()
        return keys
