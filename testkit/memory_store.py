"""A store in memory that counts the blocks it touches, and fails on request."""

import errno

from oceanfs.blocks.keyed_store import KeyedStore
from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.nodes import NodeStore
from oceanfs.keys.secret import VolumeSecret

SECRET = VolumeSecret(b"s" * 32)


class MemoryStore:
    """Stands in for the block store, and keeps blocks and records in dictionaries."""

    has_gaps = False
    rebuilds = 0
    loss_found_s = None

    def __init__(self, blocks=None):
        self.blocks = {} if blocks is None else blocks
        self.rows = {}
        self.reads = self.writes = self.written_bytes = 0
        self.fails_after = None
        """So many more reads and writes succeed, and then one fails."""

    def has(self, name):
        return name in self.blocks

    is_here = has

    def add_block(self, name, stored, *, made_here):
        self._step(OSError(errno.ENOSPC, "full"))
        if name not in self.blocks:
            self.writes += 1
            self.written_bytes += len(stored)
            self.blocks[name] = stored

    def add_blocks(self, blocks):
        for name, stored in blocks.items():
            self.add_block(name, stored, made_here=False)

    def read_block(self, name):
        self._step(MissingBlock(name))
        self.reads += 1
        if name not in self.blocks:
            raise MissingBlock(name)
        return self.blocks[name]

    read_any_block = read_unchecked = read_block

    def get(self, key):
        return self.rows.get(key)

    def keys(self, prefix, start=b""):
        return iter(sorted(key for key in self.rows if key.startswith(prefix) and key >= prefix + start))

    def write(self, changes):
        self._step(OSError(errno.ENOSPC, "full"))
        for change in list(changes):
            if change.value is None:
                self.rows.pop(change.key, None)
            else:
                self.rows[change.key] = change.value

    def _step(self, failure):
        if self.fails_after == 0:
            self.fails_after = None
            raise failure
        if self.fails_after is not None:
            self.fails_after -= 1


def node_store_on(store):
    return NodeStore(KeyedStore(store, SECRET))
