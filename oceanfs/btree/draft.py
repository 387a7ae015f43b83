"""Changes held in memory over an immutable tree. Making one reads no block, so it never waits."""

from collections.abc import Iterator

from sortedcontainers import SortedDict

from oceanfs.blocks.names import Ref
from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Edit, Tree


class Draft:
    def __init__(self, base: Tree) -> None:
        self.base = base
        self._edits: SortedDict[bytes, Value | None] = SortedDict()
        self._undo: list[tuple[bytes, bool, Value | None]] = []
        """Since the last `forget_recent`: each key set, whether it had an edit before, and which."""

    def __len__(self) -> int:
        return len(self._edits)

    def get(self, key: bytes) -> Value | None:
        edits = self._edits
        return edits[key] if key in edits else self.base.get(key)

    def set(self, key: bytes, value: Value | None) -> None:
        edits = self._edits
        self._undo.append((key, key in edits, edits.get(key)))
        if value is None and not self.base.root:
            edits.pop(key, None)
        else:
            edits[key] = value

    def scan(self, start: bytes, stop: bytes) -> Iterator[tuple[bytes, Value]]:
        """The entries with start <= key < stop, in order. The draft must not change while this runs."""
        edits = self._edits
        if not edits:
            yield from self.base.scan(start, stop)
            return
        edited = edits.irange(start, stop, (True, False))
        upcoming = next(edited, stop)
        for key, stored in self.base.scan(start, stop):
            while upcoming <= key:
                if (value := edits[upcoming]) is not None:
                    yield upcoming, value
                upcoming = next(edited, stop)
            if key not in edits:
                yield key, stored
        while upcoming < stop:
            if (value := edits[upcoming]) is not None:
                yield upcoming, value
            upcoming = next(edited, stop)

    def edits(self) -> list[Edit]:
        return list(self._edits.items())

    def refs(self) -> list[Ref]:
        refs = [self.base.root, *(value.ref for value in self._edits.values() if value is not None)]
        return [ref for ref in refs if ref]

    def tree(self) -> Tree:
        """Writes out the tree that the draft describes. The draft stays as it is."""
        return self.base.edited(self.edits())

    def reset(self, base: Tree) -> None:
        self.base = base
        self._edits.clear()
        self._undo.clear()

    def mark(self) -> int:
        return len(self._undo)

    def roll_back(self, mark: int) -> None:
        while len(self._undo) > mark:
            key, was_edited, value = self._undo.pop()
            if was_edited:
                self._edits[key] = value
            else:
                self._edits.pop(key, None)

    def recent(self) -> list[Edit]:
        return [(key, self._edits.get(key)) for key in {key for key, _, _ in self._undo}]

    def forget_recent(self) -> None:
        self._undo.clear()
