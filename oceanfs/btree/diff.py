"""What differs between two trees, at the cost of what differs: equal subtrees are skipped unread."""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import compress, count, islice, repeat
from operator import ne
from typing import NamedTuple

from oceanfs.blocks.names import Ref
from oceanfs.btree.nodes import NodeStore, Value
from oceanfs.btree.tree import Tree

_Item = tuple[bytes, int, bytes, Ref]
"""An item is a smallest key, a height, data and a reference. Height 0 is an entry, and more an unopened subtree."""


class Difference(NamedTuple):
    """One key whose value differs. None means that the tree lacks the key."""

    key: bytes
    old: Value | None
    new: Value | None


def diff(old: Tree, new: Tree, start: bytes = b"") -> Iterator[Difference]:
    """Yields the differences at `start` and after, in key order."""
    if old.root == new.root:
        return
    node_store = old.node_store
    olds: list[_Item] = []
    news: list[_Item] = []
    _open(node_store, olds, old.root, start)
    _open(node_store, news, new.root, start)
    while olds or news:
        if olds and news and olds[-1] == news[-1]:
            unequal = compress(count(), map(ne, reversed(olds), reversed(news)))
            run = next(unequal, min(len(olds), len(news)))
            del olds[-run:], news[-run:]
            continue
        if olds and news and olds[-1][0] == news[-1][0]:
            if olds[-1][1] == news[-1][1] == 0:
                was, now = olds.pop(), news.pop()
                yield Difference(was[0], Value(was[2], was[3]), Value(now[2], now[3]))
                continue
            side = olds if olds[-1][1] >= news[-1][1] else news
        else:
            side = olds if not news or (olds and olds[-1][0] < news[-1][0]) else news
        key, height, data, ref = side.pop()
        if height:
            _open(node_store, side, ref, start)
        elif side is olds:
            yield Difference(key, Value(data, ref), None)
        else:
            yield Difference(key, None, Value(data, ref))


def _open(node_store: NodeStore, stack: list[_Item], ref: Ref, start: bytes) -> None:
    """Pushes a node's items so that the smallest is on top, less those that lie wholly before `start`."""
    node = node_store.load(ref)
    skipped = max(bisect_left(node.keys, start) - bool(node.level), 0)
    items = zip(reversed(node.keys), repeat(node.level), reversed(node.data), reversed(node.refs))
    stack += islice(items, len(node.keys) - skipped)
