"""Logs the bytes that programs append, or commit to a database's log, so that they outlive a crash of the daemon.

Writing a file out after every append would store its tail and its inode again each time. This stores only the new
bytes.
"""

from contextlib import suppress
from dataclasses import dataclass, field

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
    size_bytes: int | None = None
    """The file's size before, unless that is the offset. A database's log is written over from its start."""


@dataclass(slots=True)
class WriteRun:
    """Writes to one file, each of which began where the last one ended."""

    ino: Ino
    offset: int
    size_bytes: int
    """The file's size before them."""
    time_ns: int = 0
    data: bytearray = field(default_factory=bytearray)

    def extend(self, ino: Ino, offset: int, data: bytes, now_ns: int) -> bool:
        """Adds a write, and returns whether it could."""
        if (ino, offset) != (self.ino, self.offset + len(self.data)) or len(self.data) + len(data) > MAX_APPEND_BYTES:
            return False
        self.data += data
        self.time_ns = now_ns
        return True


class AppendLog:
    """The appends that were made after the journal's last entry, with no other change between them."""

    def __init__(self, node_store: NodeStore) -> None:
        self._store, self._secret = node_store.store, node_store.secret
        self._table = ScratchTable(self._store, "appends", _Append)
        self._count = 0

    def has_room_for(self, run: WriteRun) -> bool:
        return self._count < MAX_APPENDS and bool(run.data)

    def add(self, run: WriteRun) -> None:
        size_bytes = None if run.size_bytes == run.offset else run.size_bytes
        append = _Append(run.ino, run.offset, run.time_ns, self._secret.hide_key(bytes(run.data), _CONTEXT), size_bytes)
        self._store.write([self._table.put(self._count.to_bytes(2), append)])
        self._count += 1

    def rows_to_clear(self) -> list[RowChange]:
        """Write these together with the edits that hold the appended bytes."""
        self._count = 0
        return self._table.clear()

    def replay(self, layers: Layers, files: Files) -> None:
        """Appends again what was logged. Where damage has taken a record, the later ones no longer fit their file."""
        for append in self._table.values():
            ino, at_end = append.ino, append.size_bytes is None
            with suppress(MissingBlock, FsError):
                size_bytes = files.with_buffered_size(ino, layers.inode(ino)).content.size_bytes
                if size_bytes == (append.offset if at_end else append.size_bytes):
                    data = self._secret.reveal_key(append.hidden_data, _CONTEXT)
                    files.write(ino, None if at_end else append.offset, data, append.time_ns)
