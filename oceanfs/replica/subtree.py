"""Finding and walking part of a tree, fetching what is missing on the way."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import trio

from oceanfs.blocks.names import name_in
from oceanfs.errors import OceanError
from oceanfs.replica.fetcher import Fetcher
from oceanfs.replica.folder import Folder
from oceanfs.volume.inode import Ino, Inode
from oceanfs.volume.records import Records

PAGE_ENTRIES = 128


class NoSuchPath(OceanError):
    def __init__(self, path: bytes, when: str | None) -> None:
        where = "in the volume" if when is None else f"at {when!r}"
        super().__init__(f"There is no {'/' + os.fsdecode(path)!r} {where}; see `oceanfs-ctl log` for what there was.")


@dataclass(frozen=True, slots=True)
class Visit:
    parent: Ino | None
    """None for the top of the walk."""
    name: bytes
    ino: Ino
    inode: Inode


class Walk:
    """Yields everything at and below an inode in pages, each directory before what is in it."""

    def __init__(self, records: Records, top: Ino, fetcher: Fetcher) -> None:
        self._records, self._fetcher = records, fetcher
        self._top: Ino | None = top
        self._directories: list[tuple[Ino, bytes]] = []

    def __aiter__(self) -> "Walk":
        return self

    async def __anext__(self) -> list[Visit]:
        await trio.lowlevel.checkpoint()
        if self._top is None and not self._directories:
            raise StopAsyncIteration
        page = await self._fetcher.retrying(lambda: list(islice(self._next_visits(), PAGE_ENTRIES)))
        if self._top is None:
            directory, _ = self._directories.pop()
            if len(page) == PAGE_ENTRIES:
                self._directories.append((directory, page[-1].name))
        self._top = None
        self._directories += [(visit.ino, b"") for visit in page if visit.inode.is_directory]
        return page

    def _next_visits(self) -> Iterator[Visit]:
        if self._top is not None:
            yield Visit(None, b"", self._top, self._records[self._top])
            return
        directory, after = self._directories[-1]
        for name, ino in self._records.entries(directory, after):
            yield Visit(directory, name, ino, self._records[ino])


async def fetch_subtree(folder: Folder, path: bytes) -> None:
    records = Records(folder.working.base)
    top = await folder.fetcher.retrying(records.find, path)
    if top is None:
        raise NoSuchPath(path, None)
    async for page in Walk(records, top, folder.fetcher):
        refs = [visit.inode.content.ref for visit in page]
        for visit in page:
            refs += await folder.fetcher.retrying(records.xattr_refs, visit.ino)
        await folder.fetcher.fill([name_in(ref) for ref in refs if ref], urgent=True)


def locate_in_past(folder: Folder, path: bytes, when: str | None) -> tuple[Records, Ino]:
    """What was at the path then; failing that, what is at it now, wherever it was then."""
    past = Records(folder.state_at(when).tree)
    ino = past.find(path) or folder.working.layers.shared.find(path)
    if ino is None or ino not in past:
        raise NoSuchPath(path, when)
    return past, ino
