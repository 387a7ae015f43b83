"""Real databases that are directories, each behind the same three methods.

PostgreSQL is among them only if OCEANFS_POSTGRES names the directory of its programs.
"""

import ctypes
import ctypes.util
import os
import subprocess
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import Any, Protocol

import lmdb

from testkit.devices import run, wait_for

POSTGRES = os.environ.get("OCEANFS_POSTGRES")
VALUE_BYTES = 2000
_Pointer, _Size = ctypes.c_void_p, ctypes.c_size_t


class Database(Protocol):
    """Opening one makes it if need be."""

    def add(self, keys: Iterable[str]) -> None: ...

    def keys(self) -> set[str]:
        """Checks each one's value too."""

    def close(self) -> None: ...


def value_of(key: str) -> bytes:
    return Random(key).randbytes(VALUE_BYTES)


def _checked(records: Iterable[tuple[bytes, bytes]]) -> set[str]:
    found = {key.decode(): value for key, value in records}
    assert all(value == value_of(key) for key, value in found.items())
    return set(found)


class LevelDb:
    """Or RocksDB, whose C interface is the same under another prefix. Its buffer is small, so that it makes tables."""

    def __init__(self, library: str, path: Path) -> None:
        self._prefix, self._library = library, ctypes.CDLL(ctypes.util.find_library(library) or f"lib{library}.so")
        self._options = {kind: self._call(f"{kind}options_create") for kind in ("", "read", "write")}
        self._call("options_set_create_if_missing", self._options[""], 1)
        self._call("options_set_paranoid_checks", self._options[""], 1)
        self._call("options_set_write_buffer_size", self._options[""], _Size(64 << 10))
        self._database = self._try("open", self._options[""], bytes(path))

    def add(self, keys: Iterable[str]) -> None:
        for key in keys:
            record = key.encode(), _Size(len(key)), value_of(key), _Size(VALUE_BYTES)
            self._try("put", self._database, self._options["write"], *record)

    def keys(self) -> set[str]:
        cursor, records = self._call("create_iterator", self._database, self._options["read"]), []
        self._call("iter_seek_to_first", cursor)
        while (self._call("iter_valid", cursor).value or 0) & 0xFF:
            records.append((self._bytes("iter_key", cursor), self._bytes("iter_value", cursor)))
            self._call("iter_next", cursor)
        self._try("iter_get_error", cursor)
        self._call("iter_destroy", cursor)
        return _checked(records)

    def close(self) -> None:
        if self._database:
            self._call("close", self._database)
            self._database = _Pointer()
            for kind, options in self._options.items():
                self._call(f"{kind}options_destroy", options)

    def _call(self, name: str, *arguments: Any) -> _Pointer:
        function = self._library[f"{self._prefix}_{name}"]
        function.restype = _Pointer
        return _Pointer(function(*arguments))

    def _try(self, name: str, *arguments: Any) -> _Pointer:
        result = self._call(name, *arguments, ctypes.byref(error := ctypes.c_char_p()))
        assert error.value is None, error.value
        return result

    def _bytes(self, name: str, cursor: _Pointer) -> bytes:
        return ctypes.string_at(self._call(name, cursor, ctypes.byref(size := _Size())), size.value)


class Lmdb:
    def __init__(self, path: Path, **options: Any) -> None:
        self._environment = lmdb.open(str(path), map_size=16 << 20, **options)

    def add(self, keys: Iterable[str]) -> None:
        with self._environment.begin(write=True) as transaction:
            for key in keys:
                transaction.put(key.encode(), value_of(key))

    def keys(self) -> set[str]:
        with self._environment.begin() as transaction:
            return _checked(transaction.cursor())

    def close(self) -> None:
        self._environment.close()


class Postgres:
    """It listens only on a socket of its own. It refuses to run as root, so root goes by another number."""

    def __init__(self, path: Path) -> None:
        self._as_user = [] if os.geteuid() else ["unshare", "--map-user=65534", "--map-group=65534"]
        self._sockets = TemporaryDirectory()
        self._address = "-h", self._sockets.name, "-U", "test", "-d", "postgres"
        if not path.exists():
            run(*self._command("initdb"), "--username=test", "--auth=trust", "--no-sync", "--wal-segsize=1", path)
        options = "-D", path, "-k", self._sockets.name, "-c", "listen_addresses=", "-c", "autovacuum=off"
        self._server = subprocess.Popen([*self._command("postgres"), *options])

        def is_ready() -> bool:
            assert self._server.poll() is None, "PostgreSQL did not start"
            return not run(*self._command("pg_isready"), "-q", *self._address, code=None).returncode

        wait_for(is_ready, "PostgreSQL to start")

    def add(self, keys: Iterable[str]) -> None:
        rows = ", ".join(f"('{key}', '\\x{value_of(key).hex()}')" for key in keys)
        self._sql("create table if not exists records (key text primary key, value bytea)")
        self._sql(f"insert into records values {rows}")

    def keys(self) -> set[str]:
        rows = (line.split("|\\x") for line in self._sql("select * from records").split())
        return _checked((key.encode(), bytes.fromhex(value)) for key, value in rows)

    def close(self) -> None:
        self._server.terminate()
        assert self._server.wait() == 0
        self._sockets.cleanup()

    def _command(self, name: str) -> list[str]:
        return [*self._as_user, f"{POSTGRES}/{name}"]

    def _sql(self, script: str) -> str:
        options = "-XqAt", "-v", "ON_ERROR_STOP=1", *self._address
        return run(*self._command("psql"), *options, input=script, stdin=None).stdout


Engine = Callable[[Path], Database]
EMBEDDED: dict[str, Engine] = {name: partial(LevelDb, name) for name in ("leveldb", "rocksdb")} | {"lmdb": Lmdb}
ENGINES = EMBEDDED | ({"postgres": Postgres} if POSTGRES else {})
