"""The library's reads."""

import logging
import os
import stat
import time
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TypeVar

import trio

from oceanfs.api.answers import Version
from oceanfs.commands.control import Caller, call
from oceanfs.commands.files.calls import path_bytes
from oceanfs.commands.library.choosing import time_of
from oceanfs.commands.library.lookup import Lookup
from oceanfs.commands.library.selection import ByteRange, are_here, ask_ahead, pour
from oceanfs.device import Device
from oceanfs.errors import NotFound, NotLocal, OceanError, WrongKind
from oceanfs.history import version as history
from oceanfs.keys.signed import Signed
from oceanfs.transfer.subtree import PAGE_ENTRIES, quoted
from oceanfs.volume.evaluation import tag_of
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Ino, Inode
from oceanfs.volume.records import Records
from oceanfs.volume.where import Missing, Where

log = logging.getLogger(__name__)

S = TypeVar("S", bound=Hashable)
T = TypeVar("T")
Emit = Callable[[object, bytes], Awaitable[None]]
Facts = tuple[str, int, int, int, str | None, str | None]
"""The fields of a `Stat`, from its kind on."""

MAX_FETCHES = 64
FETCH_PATIENCE_S = 60
_KINDS = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}


@dataclass(frozen=True, slots=True)
class Wanted:
    path: str
    start: int
    stop: int


@dataclass(frozen=True, slots=True)
class _Read:
    lookup: Lookup
    records: Records
    number: int
    emit: Emit

    def find(self, path: bytes, kind: str | None = None) -> tuple[Ino, Inode]:
        if (ino := self.records.find(path)) is None:
            raise NotFound(f"There is no {quoted(path)} in version {self.number}; check the path.")
        inode = self.records[ino]
        if kind not in (None, _KINDS.get(stat.S_IFMT(inode.mode))):
            raise WrongKind(f"{quoted(path)} is not a {kind} in version {self.number}; `stat` says what it is.")
        return ino, inode


def named(device: Device, version: Signed[history.VersionRecord]) -> Version:
    return Version(version.body.number, version.id.hex(), time_of(device.ledger.chain, version, time.time_ns()))


class ReadCalls:
    def __init__(self, device: Device, nursery: trio.Nursery) -> None:
        self._device, self._nursery = device, nursery
        self._fetches: set[Hashable] = set()

    @call
    async def choose_version(self, where: Where | None, missing: Missing, timeout_s: float | None) -> Version:
        return (await self._answer(_nothing, None, None, where, missing, timeout_s, None))[0]

    @call
    async def stat(
        self, path: str, where: Where | None, missing: Missing, timeout_s: float | None
    ) -> tuple[Version, Facts]:
        return await self._answer(_stat, _has_stat, path_bytes(path), where, missing, timeout_s, None)

    @call
    async def list_directory(
        self, path: str, where: Where | None, missing: Missing, timeout_s: float | None, caller: Caller
    ) -> tuple[Version, bool]:
        """Items are pages of names with their facts. The result says whether those were all."""
        return await self._answer(_list, _has_list, path_bytes(path), where, missing, timeout_s, caller)

    @call
    async def select(
        self, ranges: tuple[Wanted, ...], where: Where | None, missing: Missing, timeout_s: float | None, caller: Caller
    ) -> tuple[Version, list[str | None]]:
        """An item is a range's place and a length, with its bytes unless it is a gap. The result has the tags."""
        spans = tuple(ByteRange(path_bytes(each.path), each.start, each.stop) for each in ranges)
        return await self._answer(_select, are_here, spans, where, missing, timeout_s, caller)

    async def _answer(
        self,
        work: Callable[[_Read, S], Awaitable[T]],
        has_all: Callable[[S, Records], bool] | None,
        subject: S,
        where: Where | None,
        missing: Missing,
        timeout_s: float | None,
        caller: Caller | None,
    ) -> tuple[Version, T]:
        foreground = self._device.foreground
        chosen: Signed[history.VersionRecord] | None = None

        async def emit(item: object, data: bytes) -> None:
            foreground.last_request_s = time.monotonic()
            if caller is not None:
                await caller.emit(item, data)

        async def run(lookup: Lookup, emit: Emit) -> tuple[Version, T]:
            nonlocal chosen
            chosen = chosen or await lookup.version(where, has_all and partial(has_all, subject))
            read = _Read(lookup, Records(lookup.tree(chosen)), chosen.body.number, emit)
            return named(self._device, chosen), await work(read, subject)

        foreground.last_request_s = time.monotonic()
        lookup = Lookup(self._device, missing, timeout_s)
        try:
            return await run(lookup, emit)
        finally:
            key = work, subject, where if chosen is None else chosen.id
            is_wanted = missing is Missing.PARTIAL_AND_FETCH and lookup.met_gap and key not in self._fetches
            if is_wanted and len(self._fetches) < MAX_FETCHES:
                self._fetches.add(key)
                again = partial(run, Lookup(self._device, Missing.WAIT, FETCH_PATIENCE_S), _discard)
                with suppress(RuntimeError):  # the device is stopping
                    self._nursery.start_soon(self._fetch, key, again)

    async def _fetch(self, key: Hashable, read: Callable[[], Awaitable[object]]) -> None:
        """The same read, waiting, for nobody."""
        try:
            with suppress(OceanError):
                await read()
        except Exception:
            log.exception("fetching after a partial read failed")
        finally:
            self._fetches.remove(key)


async def _discard(item: object, data: bytes) -> None:
    await trio.lowlevel.checkpoint()


async def _nothing(read: _Read, subject: None) -> None:
    pass


def facts_of(records: Records, ino: Ino) -> Facts:
    inode = records[ino]
    kind, content = _KINDS.get(stat.S_IFMT(inode.mode), "other"), inode.content
    target = (
        os.fsdecode(read_content(records.node_store, content, 0, content.size_bytes)) if kind == "symlink" else None
    )
    tag = None if inode.is_directory else tag_of(inode).hex()
    return kind, content.size_bytes, stat.S_IMODE(inode.mode), inode.mtime_ns, target, tag


def _page(records: Records, directory: Ino, after: bytes) -> list[tuple[str, Facts]]:
    entries = islice(records.entries(directory, after), PAGE_ENTRIES)
    return [(os.fsdecode(name), facts_of(records, ino)) for name, ino in entries]


def _has_stat(path: bytes, records: Records) -> bool:
    return (ino := records.find(path)) is not None and bool(facts_of(records, ino))


def _has_list(path: bytes, records: Records) -> bool:
    """Judged by the first page."""
    return (ino := records.find(path)) is not None and _page(records, ino, b"") is not None


async def _stat(read: _Read, path: bytes) -> Facts:
    return await read.lookup.get(lambda: facts_of(read.records, read.find(path)[0]))


async def _list(read: _Read, path: bytes) -> bool:
    try:
        (directory, _), after = await read.lookup.get(read.find, path, "directory"), b""
        while page := await read.lookup.get(_page, read.records, directory, after):
            await read.emit(page, b"")
            after = os.fsencode(page[-1][0])
    except NotLocal:
        if not read.lookup.is_partial:
            raise
    return not read.lookup.met_gap


async def _select(read: _Read, spans: tuple[ByteRange, ...]) -> list[str | None]:
    async def send(place: int, size_bytes: int, data: bytes | None) -> None:
        await read.emit((place, size_bytes), data or b"")

    lookup, files = read.lookup, dict[int, Inode]()
    for place, span in enumerate(spans):
        try:
            files[place] = (await lookup.get(read.find, span.path, "file"))[1]
        except NotLocal:
            if not lookup.is_partial:
                raise
    if lookup.waits and len(files) > 1:
        ask_ahead(lookup, [(inode.content, spans[place]) for place, inode in files.items()])
    for place, inode in files.items():
        await pour(lookup, inode.content, spans[place], partial(send, place))
    return [tag_of(files[place]).hex() if place in files else None for place in range(len(spans))]
