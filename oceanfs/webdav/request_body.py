"""Reads a request's body in pieces of a bounded size.

cheroot's own readers hold a whole chunk in memory, and take a body that is cut short for a whole one.
"""

import re
import time
from contextlib import suppress
from typing import Protocol

from oceanfs.errors import Invalid, TooLarge

MAX_LINE_BYTES = 4096
MAX_TRAILERS = 64
DISCARD_BYTES = 1 << 18
DISCARD_S = 10


class _BodySource(Protocol):
    def read(self, size_bytes: int, /) -> bytes: ...
    def readline(self, size_bytes: int, /) -> bytes: ...


class RequestBody:
    """The body of one request. Its length is None if it comes in chunks."""

    def __init__(self, connection: _BodySource, size_bytes: int | None) -> None:
        self._connection, self._is_chunked = connection, size_bytes is None
        self._left_bytes = size_bytes or 0
        self.is_read, self._is_broken = size_bytes == 0, self._left_bytes < 0

    def read(self, size_bytes: int) -> bytes:
        """Returns that many bytes, and fewer only at the end. Raises `Invalid` if the end never comes."""
        pieces = []
        try:
            while size_bytes and not (self.is_read or self._is_broken):
                pieces.append(piece := self._piece(size_bytes))
                size_bytes -= len(piece)
        except (OSError, ValueError):
            self._is_broken = True
        if self._is_broken:
            raise Invalid("The request's body was cut short or malformed, so nothing was changed.")
        return b"".join(pieces)

    def read_all(self, limit_bytes: int) -> bytes:
        if len(data := self.read(limit_bytes + 1)) > limit_bytes:
            raise TooLarge(f"The body of that kind of request may have {limit_bytes:,} bytes.")
        return data

    def discard(self) -> None:
        """Many clients read no answer until they have sent all. One that takes long is hung up on instead."""
        deadline_s = time.monotonic() + DISCARD_S
        with suppress(Invalid):
            while not self.is_read and time.monotonic() < deadline_s:
                self.read(DISCARD_BYTES)

    def _piece(self, size_bytes: int) -> bytes:
        if self._is_chunked and not self._left_bytes:
            self._begin_chunk()
            if self.is_read:
                return b""
        if not (piece := self._connection.read(min(size_bytes, self._left_bytes))):
            raise ValueError
        self._left_bytes -= len(piece)
        if not self._left_bytes:
            self.is_read = not self._is_chunked
            if self._is_chunked and self._connection.read(2) != b"\r\n":
                raise ValueError
        return piece

    def _begin_chunk(self) -> None:
        found = re.fullmatch(rb"([0-9A-Fa-f]{1,16})[ \t]*(;.*)?\r\n", self._connection.readline(MAX_LINE_BYTES))
        if found is None:
            raise ValueError
        self._left_bytes = int(found[1], 16)
        if not self._left_bytes:
            if not any(self._connection.readline(MAX_LINE_BYTES) == b"\r\n" for _ in range(MAX_TRAILERS)):
                raise ValueError
            self.is_read = True
