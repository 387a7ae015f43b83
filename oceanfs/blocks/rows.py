"""The index's rows as LMDB holds them. LMDB has no checksums, so the rows vouch for themselves and for each other.

    checksum:u32  link:u32  value

The checksum is a CRC of the key and the rest of the row. The link is a CRC of the next key. A damaged page can hide
rows without spoiling any, so a key is believed absent only when the row before it links to the row after it.
"""

import zlib
from collections.abc import Iterator
from itertools import islice

import lmdb

HEAD = b"\0"
"""The key of the first row, which exists so that every other row has one before it."""


class IndexDamaged(Exception):
    """The index fails a check, and must be rebuilt from the log."""


def value_in(key: bytes, row: bytes) -> bytes:
    if row[:4] != zlib.crc32(row[4:], zlib.crc32(key)).to_bytes(4) or len(row) < 8:
        raise IndexDamaged("a row fails its checksum")
    return row[8:]


def find(txn: lmdb.Transaction, key: bytes) -> bytes | None:
    cursor = txn.cursor()
    after = _seek(cursor, key)
    if after == key:
        return value_in(key, bytes(cursor.value()))
    _step_back(cursor, key, after)
    return None


def rows_from(txn: lmdb.Transaction, start: bytes) -> Iterator[tuple[bytes, bytes]]:
    cursor = txn.cursor()
    key = _seek(cursor, start)
    if key != start and not (start < HEAD == key):
        _step_back(cursor, start, key)
        _require(_seek(cursor, start) == key)
    while key:
        row = bytes(cursor.value())
        value_in(key, row)
        yield key, row
        key = bytes(cursor.key()) if cursor.next() else b""
        _require(row[4:8] == _link(key))


class Audit:
    """Adds up the checksums of all rows but the head. That exposes an outdated page, whose rows are each sound."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self.digest, self._next = 0, HEAD + b"\0"

    def advance(self, txn: lmdb.Transaction, limit: int) -> bool:
        """Adds up to `limit` more rows, and returns whether it has seen the last."""
        rows = list(islice(rows_from(txn, self._next), limit))
        for key, row in rows:
            self.digest, self._next = self.digest ^ int.from_bytes(row[:4]), key + b"\0"
        return len(rows) < limit

    def follow(self, editor: "RowEditor") -> None:
        """Takes in the committed changes to rows that this audit has already passed."""
        for key, difference in editor.differences:
            self.digest ^= difference if key < self._next else 0


class RowEditor:
    """Changes rows in one transaction. It checks each first, lest a change put a sound checksum on damage."""

    def __init__(self, txn: lmdb.Transaction, digest: int) -> None:
        self._txn, self._cursor, self.digest = txn, txn.cursor(), digest
        self.differences: list[tuple[bytes, int]] = []

    def begin_empty(self) -> None:
        self._put(HEAD, _link(b""), b"")

    def set(self, key: bytes, value: bytes | None) -> None:
        after = _seek(self._cursor, key)
        if after != key:
            before, before_row = _step_back(self._cursor, key, after)
            if value is not None:
                self._put(before, _link(key) + before_row[8:], before_row)
                self._put(key, _link(after) + value, b"")
            return
        row = bytes(self._cursor.value())
        value_in(key, row)
        if value is not None:
            self._put(key, row[4:8] + value, row)
        else:
            before, before_row = _step_back(self._cursor, key, key)
            self._put(before, row[4:8] + before_row[8:], before_row)
            self._txn.delete(key)
            self._count(key, int.from_bytes(row[:4]))

    def _put(self, key: bytes, rest: bytes, replaced: bytes) -> None:
        checksum = zlib.crc32(rest, zlib.crc32(key))
        self._cursor.put(key, checksum.to_bytes(4) + rest)
        if key != HEAD:
            self._count(key, checksum ^ int.from_bytes(replaced[:4]))

    def _count(self, key: bytes, difference: int) -> None:
        self.digest ^= difference
        self.differences.append((key, difference))


def _link(key: bytes) -> bytes:
    return zlib.crc32(key).to_bytes(4)


def _require(is_unbroken: bool) -> None:
    if not is_unbroken:
        raise IndexDamaged("rows are missing or out of order")


def _seek(cursor: lmdb.Cursor, key: bytes) -> bytes:
    """Moves to the first key at or after this one and returns it, or nothing if there is none."""
    return bytes(cursor.key()) if cursor.set_range(key) else b""


def _step_back(cursor: lmdb.Cursor, key: bytes, after: bytes) -> tuple[bytes, bytes]:
    """Moves from `after` to the row before `key`, and checks that nothing lies between the two."""
    _require(cursor.prev() if after else cursor.last())
    before, row = bytes(cursor.key()), bytes(cursor.value())
    value_in(before, row)
    _require(before < key and (not after or key <= after) and row[4:8] == _link(after))
    return before, row
