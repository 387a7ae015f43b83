import pytest

from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.nodes import NodeStore, Value
from oceanfs.btree.tree import Tree
from oceanfs.keys.secret import VolumeSecret


class CountingStore:
    def __init__(self):
        self.blocks = {}
        self.reads = self.writes = 0

    def add_block(self, name, stored, *, made_here):
        self.writes += 1
        self.blocks[name] = stored

    def read_block(self, name):
        self.reads += 1
        if name not in self.blocks:
            raise MissingBlock(name)
        return self.blocks[name]

    read_any_block = read_unchecked = read_block


class Grove:
    """Grows trees in memory, and counts the blocks that they touch."""

    def __init__(self):
        self.store = CountingStore()
        self.keyed_store = KeyedStore(self.store, VolumeSecret(b"s" * 32))
        self.empty = Tree(NodeStore(self.keyed_store))

    def cold(self, tree):
        """The same tree with nothing cached, and the counts at zero."""
        self.store.reads = self.store.writes = 0
        return Tree(NodeStore(self.keyed_store), tree.root)

    def numbered(self, count):
        """Holds the even numbers below twice `count`, in keys long enough to make it tall."""
        return self.empty.edited([(self.key(2 * number), Value(b"old")) for number in range(count)])

    @staticmethod
    def key(number):
        return number.to_bytes(4) + bytes(200)

    @staticmethod
    def height(tree):
        return tree.node_store.load(tree.root).level + 1

    def history(self, random, steps):
        """Yields a tree and an equal dict after each batch of inserts, overwrites, deletes or a deleted range."""
        keys = sorted({random.randbytes(random.choice([1, 8, 300, 900, 1000])) for _ in range(1200)} | {b""})
        refs = [self.keyed_store.write(b"%d" % number) for number in range(5)]
        tree, model = self.empty, {}
        for _ in range(steps):
            size = random.choice([1, 3, 30, 300, len(keys)])
            start = random.randrange(len(keys) - size + 1)
            chosen = random.choice([keys[start : start + size], sorted(random.sample(keys, size))])
            deleted_share, edits = random.choice([0, 0, 0.5, 0.98, 1]), []
            for key in chosen:
                ref = random.choice([b"", *refs]) if len(key) <= 900 else b""
                data = random.randbytes(random.choice([0, 5, 1024 - len(key) - len(ref)]))
                edits.append((key, None if random.random() < deleted_share else Value(data, ref)))
            tree = tree.edited(edits)
            model = {key: value for key, value in (model | dict(edits)).items() if value is not None}
            yield tree, model


@pytest.fixture
def grove():
    return Grove()
