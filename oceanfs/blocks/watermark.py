"""Records outside the packs how much of the log was synced, so that damage to its end is not taken for a torn write.

    position:u64  earlier bytes:u64  CRC-32 of those

The file is overwritten after each sync of the log, and is not itself synced then. So after a power cut it may say too
little, but never too much. A file that is missing or fails its checksum says nothing.
"""

import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path

from oceanfs.blocks.packs import PackLog, Position, pack_of
from oceanfs.syscalls import sync_directory

_FIELDS = struct.Struct(">QQ")


class Watermark:
    """The last position of the log that is known to have been on disk, and the size of the packs before that one's."""

    def __init__(self, path: Path, packs: PackLog) -> None:
        self._path, self._packs = path, packs
        self._descriptor: int | None = None
        self.position, self._earlier_bytes = Position(0), 0
        with suppress(OSError):
            data = path.read_bytes()
            if data[_FIELDS.size :] == zlib.crc32(data[: _FIELDS.size]).to_bytes(4) and len(data) > _FIELDS.size:
                self.position, self._earlier_bytes = _FIELDS.unpack(data[: _FIELDS.size])
        self._earlier_bytes = max(self._earlier_bytes, self._measure())

    @property
    def is_short(self) -> bool:
        """Whether an earlier pack has gone or shrunk. The packs alone cannot tell that from one that was collected."""
        return self._measure() < self._earlier_bytes

    def advance(self, position: Position) -> None:
        """Call this when the log is synced up to the position."""
        if pack_of(position) != pack_of(self.position):
            self._earlier_bytes += sum(map(self._packs.size_of, range(pack_of(self.position), pack_of(position))))
        self.position = position
        with suppress(OSError):
            self._write()

    def accept_sizes(self) -> None:
        """Takes the packs as they are, once what is missing from them has been reported or written again."""
        self._lower_to(self._measure())

    def expect_deletion(self, size_bytes: int) -> None:
        """Call this before a pack of this size is deleted."""
        self._lower_to(max(self._earlier_bytes - size_bytes, 0))

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None

    def _lower_to(self, earlier_bytes: int) -> None:
        self._earlier_bytes = earlier_bytes
        try:
            os.fdatasync(self._write())
        except OSError:  # a full disk may refuse even an overwrite, and must still be able to delete packs
            self.close()
            self._path.unlink(missing_ok=True)
            sync_directory(self._path.parent)

    def _write(self) -> int:
        if self._descriptor is None:
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
        fields = _FIELDS.pack(self.position, self._earlier_bytes)
        os.pwritev(self._descriptor, [fields, zlib.crc32(fields).to_bytes(4)], 0)
        return self._descriptor

    def _measure(self) -> int:
        return sum(self._packs.size_of(number) for number in self._packs.numbers() if number < pack_of(self.position))
