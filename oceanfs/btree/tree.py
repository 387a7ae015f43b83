"""An immutable sorted map. Changing it yields a new root that shares every untouched node with the old one."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate

from oceanfs.blocks.names import MissingBlock, Ref, SealedRoot
from oceanfs.btree.nodes import NO_REF, Node, NodeStore, Value

MAX_NODE_BYTES = 8192
MIN_NODE_BYTES = MAX_NODE_BYTES // 4
MAX_ENTRY_BYTES = 1024

_PAST_ALL_KEYS = b"\xff" * (MAX_ENTRY_BYTES + 1)

Edit = tuple[bytes, Value | None]
"""An edit is a key and its new value, or None to delete it."""


class Tree:
    """The B-tree below one root. With no root it is empty."""

    __slots__ = ("node_store", "root")

    def __init__(self, node_store: NodeStore, root: Ref = NO_REF) -> None:
        self.node_store, self.root = node_store, root

    @staticmethod
    def opened(node_store: NodeStore, root: SealedRoot) -> "Tree":
        """Returns the tree of a version or an update, whose root is sealed with the volume's secret."""
        return Tree(node_store, root.open(node_store.secret))

    def get(self, key: bytes) -> Value | None:
        load = self.node_store.load
        node = load(self.root)
        while (at := bisect_right(node.keys, key) - 1) >= 0:
            if node.level == 0:
                return Value(node.data[at], node.refs[at]) if node.keys[at] == key else None
            node = load(node.refs[at])
        return None

    def scan(self, start: bytes, stop: bytes) -> Iterator[tuple[bytes, Value]]:
        """Yields the entries with start <= key < stop, in order. It reads nodes only as it reaches them."""
        return self._scan(self.root, start, stop) if self.root else iter(())

    def leaves(self, start: bytes, stop: bytes) -> Iterator[Node]:
        """Yields the entries that `scan` does, a leaf's worth at a time."""
        return self._parts(self.root, start, stop, _PAST_ALL_KEYS, whole_subtrees=False)

    def grafted(self, source: "Tree", start: bytes, stop: bytes) -> "Tree":
        """Replaces the entries with start <= key < stop by those of `source`.

        It reads and writes only the nodes on the way to the two ends, and shares all others. Those may end up small.
        """
        rising: list[Node] = []  # for each level, the entries that are not yet saved; the lower ones come later
        for tree, low, high in ((self, b"", start), (source, start, stop), (self, stop, _PAST_ALL_KEYS)):
            for part in tree._parts(tree.root, low, high, _PAST_ALL_KEYS, whole_subtrees=True):
                rising += [Node(level, [], [], []) for level in range(len(rising), part.level + 1)]
                self._save_below(rising, part.level)
                rising[part.level].extend(part)
        self._save_below(rising, len(rising) - 1)
        return self._with_top(rising[-1]) if rising else Tree(self.node_store)

    def edited(self, edits: Sequence[Edit]) -> "Tree":
        """Applies edits, sorted by key, in one pass that writes each changed node once."""
        return self._with_top(self._edit(self.node_store.load(self.root), edits)) if edits else self

    def _with_top(self, top: Node) -> "Tree":
        """Saves entries, however many or few, as the root of a tree."""
        while top.size_bytes() > MAX_NODE_BYTES:
            above = Node(top.level + 1, [], [], [])
            self._save_into(above, top)
            top = above
        if not top.keys:
            return Tree(self.node_store)
        root = NO_REF
        while top.level > 0 and len(top.keys) == 1:
            root = top.refs[0]
            top = self.node_store.load(root)
        return Tree(self.node_store, root or self.node_store.save(top))

    def _scan(self, ref: Ref, start: bytes, stop: bytes) -> Iterator[tuple[bytes, Value]]:
        node = self.node_store.load(ref)
        end = bisect_left(node.keys, stop)
        while node.level and end and node.keys[end - 1] <= start:  # a short range is below one child
            node = self.node_store.load(node.refs[end - 1])
            end = bisect_left(node.keys, stop)
        if node.level == 0:
            for at in range(bisect_left(node.keys, start), end):
                yield node.keys[at], Value(node.data[at], node.refs[at])
        else:
            for at in range(max(bisect_right(node.keys, start) - 1, 0), end):
                yield from self._scan(node.refs[at], start, stop)

    def _parts(self, ref: Ref, start: bytes, stop: bytes, bound: bytes, *, whole_subtrees: bool) -> Iterator[Node]:
        """Yields, in order, parts of nodes that together hold a range. All keys below `ref` are less than `bound`."""
        node = self.node_store.load(ref)
        end = bisect_left(node.keys, stop)
        if node.level == 0:
            if (first := bisect_left(node.keys, start)) < end:
                yield node.part(first, end)
            return
        for at in range(max(bisect_right(node.keys, start) - 1, 0), end):
            after = node.keys[at + 1] if at + 1 < len(node.keys) else bound
            if whole_subtrees and start <= node.keys[at] and after <= stop:
                yield node.part(at, at + 1)
            else:
                yield from self._parts(node.refs[at], start, stop, after, whole_subtrees=whole_subtrees)

    def _save_below(self, rising: list[Node], level: int) -> None:
        for lower in range(level):
            self._save_into(rising[lower + 1], rising[lower])
            rising[lower] = Node(lower, [], [], [])

    def _edit(self, node: Node, edits: Sequence[Edit]) -> Node:
        """Returns the node's new entries, unsaved and of any size: its parent cuts or joins them."""
        if node.level == 0:
            return _edit_leaf(node, edits)
        result, kept, done = Node(node.level, [], [], []), 0, 0
        loose = Node(node.level - 1, [], [], [])  # edited entries that are still too few for a node
        while done < len(edits):
            at = max(bisect_right(node.keys, edits[done][0]) - 1, 0)
            stop = len(edits)
            if at + 1 < len(node.keys):
                stop = bisect_left(edits, node.keys[at + 1], done, key=lambda edit: edit[0])
            if kept < at:
                loose = self._settle(result, loose, node.part(kept, at))
            loose.extend(self._edit(self.node_store.load(node.refs[at]), edits[done:stop]))
            if loose.size_bytes() >= MIN_NODE_BYTES:
                self._save_into(result, loose)
                loose = Node(loose.level, [], [], [])
            kept, done = at + 1, stop
        self._settle(result, loose, node.part(kept))
        return result

    def _settle(self, result: Node, loose: Node, untouched: Node) -> Node:
        """Joins loose entries to a neighbour, then adds them and the untouched children after them to `result`."""
        if loose.keys:
            try:
                if untouched.keys:
                    loose.extend(self.node_store.load(untouched.refs[0]))
                    untouched = untouched.part(1)
                elif result.keys:
                    joined = self.node_store.load(result.refs[-1]).part(0)
                    joined.extend(loose)
                    loose = joined
                    del result.keys[-1], result.data[-1], result.refs[-1]
            except MissingBlock:
                pass  # a small node is better than a write that waits for the network
            self._save_into(result, loose)
        result.extend(untouched)
        return Node(loose.level, [], [], [])

    def _save_into(self, parent: Node, entries: Node) -> None:
        total, start = entries.size_bytes(), 0
        stops = [len(entries.keys)]
        if total > MAX_NODE_BYTES:
            pieces = -(-total // (MAX_NODE_BYTES - MAX_ENTRY_BYTES))
            rows = zip(entries.keys, entries.data, entries.refs, strict=True)
            ends = list(accumulate(len(key) + len(data) + len(ref) for key, data, ref in rows))
            stops[:0] = [bisect_right(ends, total * piece // pieces) for piece in range(1, pieces)]
        for stop in stops:
            if stop > start:
                parent.append(entries.keys[start], b"", self.node_store.save(entries.part(start, stop)))
                start = stop


def _edit_leaf(leaf: Node, edits: Sequence[Edit]) -> Node:
    result, at = leaf.part(0), 0
    keys, data, refs = result.keys, result.data, result.refs
    for key, value in edits:
        at = bisect_left(keys, key, at)
        stop = at + (at < len(keys) and keys[at] == key)
        if value is None:
            del keys[at:stop], data[at:stop], refs[at:stop]
        elif len(key) + len(value.data) + len(value.ref) > MAX_ENTRY_BYTES:
            raise ValueError(f"a tree entry holds at most {MAX_ENTRY_BYTES} bytes")
        else:
            keys[at:stop], data[at:stop], refs[at:stop] = (key,), (value.data,), (value.ref,)
    return result
