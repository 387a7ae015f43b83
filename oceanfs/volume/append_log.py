"""Logs the bytes that programs append, so that they outlive a crash of the daemon.

Writing a file out after every append would store its tail and its inode again each time. This stores only the new
bytes.
"""

from contextlib import suppress
from dataclasses import dataclass

from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.store import RowChange
from oceanfs.blocks.table import ScratchTable
from oceanfs.btree.nodes import NodeStore
from oceanfs.volume.files import Files
from oceanfs.volume.inode import FsError, Ino
from oceanfs.volume.layers import Layers

MAX_APPENDS, MAX_APPEND_BYTES = 256, 64 << 10
"""Beyond these it is cheaper to write the file out."""
_CONTEXT = b"append"


@dataclass(frozen=True, slots=True)
class _Append:
    ino: Ino
    offset: int
    time_ns: int
    hidden_data: bytes


class AppendLog:
    """The appends that were made after the journal's last entry, with no other change between them."""

    def __init__(self, node_store: NodeStore) -> None:
        self._store, self._secret = node_store.store, node_store.secret
        self._table = ScratchTable(self._store, "appends", _Append)
        self._count = 0

    def has_room_for(self, data: bytes) -> bool:
        return self._count < MAX_APPENDS and 0 < len(data) <= MAX_APPEND_BYTES

    def add(self, ino: Ino, offset: int, data: bytes, now_ns: int) -> None:
        append = _Append(ino, offset, now_ns, self._secret.hide_key(data, _CONTEXT))
        self._store.write([self._table.put(self._count.to_bytes(2), append)])
        self._count += 1

    def rows_to_clear(self) -> list[RowChange]:
        """Write these together with the edits that hold the appended bytes."""
        self._count = 0
        return self._table.clear()

    def replay(self, layers: Layers, files: Files) -> None:
        """Appends again what was logged. Where damage has taken a record, the later ones no longer fit their file."""
        for append in self._table.values():
            with suppress(MissingBlock, FsError):
                if files.with_buffered_size(append.ino, layers.inode(append.ino)).content.size_bytes == append.offset:
                    files.write(append.ino, None, self._secret.reveal_key(append.hidden_data, _CONTEXT), append.time_ns)
