"""Keeps the index's tables open, does their slow work in a thread, and throws them away when they fail."""

import logging
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import trio

from oceanfs.blocks.space import Space
from oceanfs.runtime.signal import Signal
from oceanfs.search.tables import NameTables, erase_tables

log = logging.getLogger(__name__)

T = TypeVar("T")

ROOM_BYTES = 4 << 20
"""With less than this to spare on the disk, the tables are kept in memory."""
MAX_FILE_FAILURES = 3


class IndexChanged(Exception):
    """Rows have been taken out of the index since its reader began, or all of it has been thrown away."""


class IndexDatabase:
    """The tables, in a file if that can be had and otherwise in memory."""

    def __init__(self, path: Path | None, secret: bytes, space: Space) -> None:
        self._path, self._secret, self._space = path, secret, space
        self._tables: NameTables | None = None
        self._is_in_thread, self._failures = False, 0
        self.is_in_file = False
        self.revision = 0
        """Rises whenever rows go."""
        self.changed = Signal()

    @property
    def is_open(self) -> bool:
        return self._tables is not None

    @property
    def can_use_file(self) -> bool:
        if self._path is None or self._failures >= MAX_FILE_FAILURES:
            return False
        return self._space.spare_for_others_bytes > ROOM_BYTES and not self._space.is_read_only

    async def open(self, basis: bytes) -> None:
        """`basis` is all that the rows depend on besides the versions. Rows that have another are erased."""
        self.close(saving=False)
        self.is_in_file = self.can_use_file
        if not self.is_in_file:
            self.erase()
        try:
            path = self._path if self.is_in_file else None
            self._tables = await trio.to_thread.run_sync(NameTables, path, self._secret, basis)
        except (sqlite3.Error, OSError) as error:
            raise self._failure(error) from None

    async def use(self, work: Callable[[NameTables], T], revision: int | None = None) -> T:
        """Does quick work. Given a `revision`, it raises `IndexChanged` if that is no longer the present one."""
        while self._is_in_thread:
            await self.changed.wait()
        if self._tables is None or revision not in (None, self.revision):
            raise IndexChanged
        try:
            return work(self._tables)
        except sqlite3.Error as error:
            raise self._failure(error) from None

    async def remove(self, work: Callable[[NameTables], object]) -> None:
        """Does work that takes rows out, and saves the result, so that the file keeps no trace of them."""
        self.revision += 1
        await self._in_thread(work)
        await self.save()

    async def save(self) -> None:
        if self.is_in_file and not self.can_use_file:
            self.erase()
            raise IndexChanged
        await self._in_thread(NameTables.save)

    def close(self, *, saving: bool) -> None:
        if (tables := self._tables) is not None:
            self._tables, self.revision = None, self.revision + 1
            with suppress(sqlite3.Error):
                if saving and self.is_in_file and self.can_use_file:
                    tables.save()
            tables.close()
            self.changed.fire()

    def erase(self) -> None:
        self.close(saving=False)
        if self._path is not None:
            erase_tables(self._path)

    async def _in_thread(self, work: Callable[[NameTables], object]) -> None:
        tables = await self.use(lambda tables: tables)
        self._is_in_thread = True
        try:
            await trio.to_thread.run_sync(work, tables)
        except sqlite3.Error as error:
            raise self._failure(error) from None
        finally:
            self._is_in_thread = False
            self.changed.fire()

    def _failure(self, error: Exception) -> Exception:
        self.erase()
        if not self.is_in_file:
            return error
        log.info("the index of names has failed (%s), and will be built again", error)
        self._failures += 1
        return IndexChanged()
