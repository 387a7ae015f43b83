"""Finds and walks part of a tree, fetching what is missing on the way."""

import os
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import trio

from oceanfs.blocks.names import Bguid, name_in
from oceanfs.btree.tree import Tree
from oceanfs.errors import OceanError
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.volume.inode import Ino, Inode
from oceanfs.volume.records import Records

PAGE_ENTRIES = 128
FILLED_AT_ONCE = 2048


def quoted(path: bytes) -> str:
    return repr("/" + os.fsdecode(path))


class NoSuchPath(OceanError):
    """A path that the user gave is not in the volume, or was not at the given time."""

    def __init__(self, path: bytes, when: str | None) -> None:
        where = "in the volume" if when is None else f"at {when!r}"
        super().__init__(f"There is no {quoted(path)} {where}; see `oceanfs-ctl log` for what there was.")


@dataclass(frozen=True, slots=True)
class VisitedInode:
    """An inode that a walk has reached, with the name that it was reached by."""

    parent: Ino | None
    """The directory that has the name, or None at the top of the walk."""
    name: bytes
    ino: Ino
    inode: Inode


class SubtreeWalk:
    """Yields everything at and below an inode in pages, each directory before what is in it."""

    def __init__(self, records: Records, top: Ino, fetcher: Fetcher) -> None:
        self._records, self._fetcher = records, fetcher
        self._top: Ino | None = top
        self._directories: list[tuple[Ino, bytes]] = []
        self._entered: set[Ino] = set()
        """A forged tree may give a directory several names, and one of them inside itself."""

    def __aiter__(self) -> "SubtreeWalk":
        return self

    async def __anext__(self) -> list[VisitedInode]:
        await trio.lowlevel.checkpoint()
        if self._top is None and not self._directories:
            raise StopAsyncIteration
        page = await self._fetcher.retrying(lambda: list(islice(self._next_visits(), PAGE_ENTRIES)))
        if self._top is None:
            directory, _ = self._directories.pop()
            if len(page) == PAGE_ENTRIES:
                self._directories.append((directory, page[-1].name))
        self._top = None
        return [visit for visit in page if not visit.inode.is_directory or self._enter(visit.ino)]

    def _enter(self, directory: Ino) -> bool:
        if is_new := directory not in self._entered:
            self._entered.add(directory)
            self._directories.append((directory, b""))
        return is_new

    def prune(self, directory: Ino) -> None:
        """Leaves out what is in a directory of the last page."""
        self._directories = [each for each in self._directories if each[0] != directory]

    def _next_visits(self) -> Iterator[VisitedInode]:
        if self._top is not None:
            yield VisitedInode(None, b"", self._top, self._records[self._top])
            return
        directory, after = self._directories[-1]
        for name, ino in self._records.entries(directory, after):
            yield VisitedInode(directory, name, ino, self._records[ino])


def blocks_of(records: Records, inodes: list[Ino]) -> list[Bguid]:
    """Returns the root blocks of these inodes' content and xattrs."""
    refs = (ref for ino in inodes for ref in (records[ino].content.ref, *records.xattr_refs(ino)))
    return [name_in(ref) for ref in refs if ref]


async def visit_below(
    records: Records, top: Ino, fetcher: Fetcher, use: Callable[[list[Bguid]], Awaitable[None]]
) -> None:
    roots: list[Bguid] = []
    async for page in SubtreeWalk(records, top, fetcher):
        roots += await fetcher.retrying(blocks_of, records, [visit.ino for visit in page])
        if len(roots) >= FILLED_AT_ONCE:  # many small directories must not cost a round trip each
            await use(roots)
            roots = []
    await use(roots)


async def fetch_path(tree: Tree, path: bytes, fetcher: Fetcher) -> None:
    records = Records(tree)
    top = await fetcher.retrying(records.find, path)
    if top is None:
        raise NoSuchPath(path, None)
    await visit_below(records, top, fetcher, partial(fetcher.make_whole, urgent=True))
