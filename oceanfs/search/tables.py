"""The index's tables, in SQLite.

A row of `names` says that a name was in the versions from `born` up to, but not including, `died`. Either number may
be that of a version which has been dropped since, and then stands for the next that is kept.

Names are sealed with a key of this device's, and found by a keyed hash. Every other column is in an SQL index too. So
damage to any column shows, either in SQLite's integrity check or when a name is opened.
"""

import os
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from oceanfs.keys.identity import derive
from oceanfs.search.version_rows import VersionRows
from oceanfs.volume.inode import ROOT, Ino, Link

LAST_NUMBER = (1 << 63) - 1
"""SQLite's largest integer. A real inode's number is less, and a hostile writer's is cut down to fit."""
PAGE_NAMES = 1000

_NONCE_BYTES = 12
_SETTINGS = """
PRAGMA journal_mode = TRUNCATE;
PRAGMA secure_delete = ON;
PRAGMA cache_spill = OFF;
PRAGMA temp_store = MEMORY;
"""
_SCHEMA = """
PRAGMA auto_vacuum = FULL;
BEGIN;
CREATE TABLE basis (digest BLOB UNIQUE);
CREATE TABLE versions (number INTEGER PRIMARY KEY, root BLOB);
CREATE INDEX versions_again ON versions (number);
CREATE TABLE names (id INTEGER PRIMARY KEY, parent, tag, sealed, ino, lineage, born, died);
CREATE INDEX names_by_link ON names (parent, tag, born);
CREATE INDEX names_by_ino ON names (ino, lineage);
CREATE INDEX names_by_death ON names (died) WHERE died IS NOT NULL;
CREATE INDEX deaths_by_parent ON names (parent, died) WHERE died IS NOT NULL;
CREATE TABLE touched (ino, version, PRIMARY KEY (ino, version)) WITHOUT ROWID;
CREATE INDEX touched_by_version ON touched (version);
"""
_COLUMNS = "id, parent, sealed, lineage, died"
_SHORT_LIVED = "names WHERE died > :earlier AND died <= :later AND born > :earlier"


class NameRow(NamedTuple):
    """One life of a name in a directory."""

    id: int
    parent: Ino
    name: bytes
    lineage: Ino
    """Rows with the same lineage are saves of one file."""
    died: int | None


def erase_tables(path: Path) -> None:
    for each in (path, path.with_name(path.name + "-journal")):
        with suppress(OSError):
            each.unlink()


class NameTables:
    """One open database. Any method raises `sqlite3.Error` if that is damaged. Only `save` writes to the file."""

    def __init__(self, path: Path | None, secret: bytes, basis: bytes) -> None:
        """Opens the file, or a database in memory. A file that is damaged, or has another `basis`, is begun again."""
        self._cipher, self._tag_key = AESGCM(derive(secret, "index names")), derive(secret, "index tags")
        self._saved_changes = 0
        digest = blake3(_SCHEMA.encode() + basis, key=derive(secret, "index basis")).digest()
        self._database = _connect(path)
        if not self._is_sound(digest):
            self._database.close()
            if path is not None:
                erase_tables(path)
            self._database = _connect(path)
            self._database.executescript(_SETTINGS + _SCHEMA)
            self._database.execute("INSERT INTO basis VALUES (?)", (digest,))

    def _is_sound(self, digest: bytes) -> bool:
        try:
            self._database.executescript(_SETTINGS)
            is_same = self._column("SELECT digest FROM basis") == [digest]
            return is_same and self._column("PRAGMA integrity_check(1)") == ["ok"]
        except (sqlite3.Error, UnicodeDecodeError):  # The second is for a message that quotes a damaged schema.
            return False

    @property
    def unsaved_rows(self) -> int:
        return self._database.total_changes - self._saved_changes

    def save(self) -> None:
        self._database.commit()
        self._saved_changes = self._database.total_changes

    def close(self) -> None:
        self._database.close()

    def versions(self) -> list[int]:
        return [number for (number,) in self._database.execute("SELECT number FROM versions ORDER BY number")]

    def has_version(self, number: int, root: bytes) -> bool:
        return self._column("SELECT root FROM versions WHERE number = ?", number) == [root]

    def add_rows(self, number: int, rows: VersionRows) -> None:
        run, ended, begun = self._database.executemany, [], []
        for link, old, new in rows.entries:
            key = self._key_of(link)
            if old is not None:
                ended.append((number, *key))
            if new is not None:
                nonce = os.urandom(_NONCE_BYTES)
                sealed = nonce + self._cipher.encrypt(nonce, link.name, None)
                begun.append((*key, sealed, new & LAST_NUMBER, rows.lineages.get(new, new) & LAST_NUMBER, number))
        run("INSERT OR IGNORE INTO touched VALUES (?, ?)", [(ino & LAST_NUMBER, number) for ino in rows.touched])
        latest = "SELECT id FROM names WHERE parent = ? AND tag = ? ORDER BY born DESC LIMIT 1"
        run(f"UPDATE names SET died = ? WHERE id = ({latest})", ended)
        run("INSERT INTO names (parent, tag, sealed, ino, lineage, born) VALUES (?, ?, ?, ?, ?, ?)", begun)

    def add_version(self, number: int, root: bytes) -> None:
        """Records that all of a version's rows have been added."""
        self._database.execute("INSERT INTO versions VALUES (?, ?)", (number, root))

    def cut_after(self, number: int) -> None:
        """Takes out all later versions, and any part of one."""
        run = self._database.execute
        run("DELETE FROM versions WHERE number > ?", (number,))
        if run("DELETE FROM touched WHERE version > ?", (number,)).rowcount:
            run("DELETE FROM names WHERE born > ?", (number,))
            run("UPDATE names SET died = NULL WHERE died > ?", (number,))

    def drop_between(self, earlier: int, later: int) -> None:
        """Passes the changes of the versions between these two to the later, and forgets what only those had."""
        between = "version > :earlier AND version < :later"
        others = "SELECT 1 FROM names WHERE ino = touched.ino AND (born <= :earlier OR ifnull(died > :later, 1))"
        for statement in (
            "DELETE FROM versions WHERE number > :earlier AND number < :later",
            f"INSERT OR IGNORE INTO touched SELECT ino, :later FROM touched WHERE {between}",
            f"DELETE FROM touched WHERE {between}",
            f"DELETE FROM touched WHERE ino IN (SELECT ino FROM {_SHORT_LIVED}) AND NOT EXISTS ({others})",
            f"DELETE FROM {_SHORT_LIVED}",
        ):
            self._database.execute(statement, {"earlier": earlier, "later": later})

    def last_change(self, links: Iterable[Link], inodes: Iterable[Ino], up_to: int) -> int | None:
        """Returns the last version, up to that one, that changed one of these names or touched one of these inodes."""
        life = "SELECT born, died FROM names WHERE parent = ? AND tag = ? AND born <= ? ORDER BY born DESC LIMIT 1"
        touch = "SELECT max(version) FROM touched WHERE ino = ? AND version <= ?"
        rows = [row for link in links for row in self._database.execute(life, (*self._key_of(link), up_to))]
        rows += [row for ino in inodes for row in self._database.execute(touch, (ino & LAST_NUMBER, up_to))]
        return max((each for row in rows for each in row if each is not None and each <= up_to), default=None)

    def inodes_at(self, names: Sequence[bytes]) -> set[Ino]:
        """Returns all the inodes that are reached from the root by these names, each of them in any version."""
        found, query = {ROOT}, "SELECT ino FROM names WHERE parent = ? AND tag = ?"
        for name in names:
            keys = [self._key_of(Link(parent, name)) for parent in found]
            found = {ino for key in keys for (ino,) in self._database.execute(query, key)}
        return found

    def names_after(self, row: NameRow | None, up_to: int) -> list[NameRow]:
        """Returns the next page of the names that began up to that version, the newest first."""
        query = f"SELECT {_COLUMNS} FROM names WHERE id < ? AND born <= ? ORDER BY id DESC LIMIT {PAGE_NAMES}"
        return self._names(query, LAST_NUMBER if row is None else row.id, up_to)

    def deaths_after(self, row: NameRow | None, up_to: int, parent: Ino) -> list[NameRow]:
        """Returns the next page of a directory's names that ended up to that version, the latest first."""
        query = f"SELECT {_COLUMNS} FROM names WHERE parent = ? AND died IS NOT NULL AND (died, id) < (?, ?)"
        start = (up_to, LAST_NUMBER) if row is None else (row.died, row.id)
        return self._names(f"{query} ORDER BY died DESC, id DESC LIMIT {PAGE_NAMES}", parent & LAST_NUMBER, *start)

    def _names(self, query: str, *values: object) -> list[NameRow]:
        decrypt, rows = self._cipher.decrypt, self._database.execute(query, values)
        try:
            return [
                NameRow(id, parent, decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], None), lineage, died)
                for id, parent, sealed, lineage, died in rows
            ]
        except (InvalidTag, ValueError, TypeError):
            raise sqlite3.DatabaseError("a name does not open") from None

    def _key_of(self, link: Link) -> tuple[int, int]:
        tag = blake3(link.parent.to_bytes(8) + link.name, key=self._tag_key).digest(8)
        return link.parent & LAST_NUMBER, int.from_bytes(tag, signed=True)

    def _column(self, query: str, *values: object) -> list[object]:
        return [value for (value,) in self._database.execute(query, values)]


def _connect(path: Path | None) -> sqlite3.Connection:
    """SQLite takes no locks of its own, since the state directory's lock keeps every other process out."""
    if path is None:
        return sqlite3.connect(":memory:", check_same_thread=False)
    path.touch(0o600)
    return sqlite3.connect(f"file:{quote(os.fsencode(path))}?vfs=unix-none", uri=True, check_same_thread=False)
