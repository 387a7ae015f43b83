"""The handlers of the library's reads."""

import logging
import os
import stat
import time
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Generic, TypeVar

import trio

from oceanfs.api.library import (
    ByteRange,
    ChooseVersion,
    EntryPage,
    ListDirectory,
    ListingEnd,
    RangePiece,
    ReadOptions,
    SelectionEnd,
    SelectRanges,
    StatPath,
)
from oceanfs.api.library_results import Kind, Stat, Version
from oceanfs.api.mount_table import encode_path
from oceanfs.api.protocol import Item
from oceanfs.commands.caller import Caller
from oceanfs.commands.file_kinds import kind_of
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.library.lookup import Lookup, version_result
from oceanfs.commands.library.selection import are_here, prefetch_ranges, send_range
from oceanfs.commands.library.shared_paths import refuse_shared
from oceanfs.errors import NotFound, NotLocal, OceanError, WrongKind
from oceanfs.history.version import VersionRecord
from oceanfs.keys.signed import Signed
from oceanfs.transfer.subtree import PAGE_ENTRIES, quoted
from oceanfs.volume.evaluation import tag_of
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Ino, Inode
from oceanfs.volume.records import Records
from oceanfs.volume.where import Missing

log = logging.getLogger(__name__)

S = TypeVar("S", bound=Hashable)
T = TypeVar("T")

Facts = tuple[Kind, int, int, int, str | None, str | None]
"""The fields of a `Stat`, from its kind on."""

MAX_FETCHES = 64
FETCH_PATIENCE_S = 60


@dataclass(frozen=True, slots=True)
class _Read(Generic[Item]):
    context: Context
    lookup: Lookup
    records: Records
    version: Version
    emit: Callable[[Item, bytes], Awaitable[None]]

    def find(self, path: bytes, kind: str | None = None) -> tuple[Ino, Inode]:
        if (ledger := self.context.device.ledger).roster.nested:
            wanted = path + b"/" if kind == "directory" else path
            refuse_shared(self.context, ledger.chain.roster_at(self.version.number), self.records, [wanted])
        if (ino := self.records.find(path)) is None:
            raise NotFound(f"There is no {quoted(path)} in version {self.version.number}; check the path.")
        inode = self.records[ino]
        if kind not in (None, kind_of(inode)):
            raise WrongKind(f"{quoted(path)} is not a {kind} in version {self.version.number}; `stat` says what it is.")
        return ino, inode


class _Fetches(set[Hashable]):
    """The partial reads whose gaps are being fetched."""


@handles(ChooseVersion)
async def choose_version(context: Context, request: ChooseVersion) -> Version:
    return await _answer(context, request.options, _version, None, None)


@handles(StatPath)
async def stat_path(context: Context, request: StatPath) -> Stat:
    return await _answer(context, request.options, _stat, _has_stat, encode_path(request.path))


@handles(ListDirectory)
async def list_directory(context: Context, request: ListDirectory, caller: Caller[EntryPage]) -> ListingEnd:
    return await _answer(context, request.options, _list, _has_list, encode_path(request.path), caller)


@handles(SelectRanges)
async def select_ranges(context: Context, request: SelectRanges, caller: Caller[RangePiece]) -> SelectionEnd:
    return await _answer(context, request.options, _select, are_here, request.ranges, caller)


async def _answer(
    context: Context,
    options: ReadOptions,
    work: Callable[[_Read[Item], S], Awaitable[T]],
    has_all: Callable[[S, Records], bool] | None,
    subject: S,
    caller: Caller[Item] | None = None,
) -> T:
    """Chooses a version and runs `work` on it. `has_all` says whether a version has the whole answer on this device."""
    device, fetches = context.device, context.instance(_Fetches)
    chosen: Signed[VersionRecord] | None = None

    async def emit(item: Item, data: bytes) -> None:
        device.foreground.last_request_s = time.monotonic()
        if caller is not None:
            await caller.emit(item, data)

    async def run(lookup: Lookup, emit: Callable[[Item, bytes], Awaitable[None]]) -> T:
        nonlocal chosen
        chosen = chosen or await lookup.version(options.where, has_all and partial(has_all, subject))
        read = _Read(context, lookup, Records(lookup.tree(chosen)), version_result(device, chosen), emit)
        return await work(read, subject)

    async def fetch(key: Hashable) -> None:
        """Makes the same read again, this time waiting for what is missing, and discards the answer."""
        try:
            with suppress(OceanError):
                await run(Lookup(device, Missing.WAIT, FETCH_PATIENCE_S), _discard)
        except Exception:
            log.exception("fetching after a partial read failed")
        finally:
            fetches.remove(key)

    device.foreground.last_request_s = time.monotonic()
    lookup = Lookup(device, options.missing, options.timeout_s)
    try:
        return await run(lookup, emit)
    finally:
        key = work, subject, options.where if chosen is None else chosen.id
        is_wanted = options.missing is Missing.PARTIAL_AND_FETCH and lookup.met_gap and key not in fetches
        if is_wanted and len(fetches) < MAX_FETCHES:
            fetches.add(key)
            with suppress(RuntimeError):  # the device is stopping
                context.nursery.start_soon(fetch, key)


async def _discard(item: object, data: bytes) -> None:
    await trio.lowlevel.checkpoint()


def facts_of(records: Records, ino: Ino) -> Facts:
    inode = records[ino]
    kind, content, size_bytes = kind_of(inode), inode.content, inode.content.size_bytes
    target = os.fsdecode(read_content(records.node_store, content, 0, size_bytes)) if kind == "symlink" else None
    tag = None if inode.is_directory else tag_of(inode).hex()
    return kind, size_bytes, stat.S_IMODE(inode.mode), inode.mtime_ns, target, tag


def _page(records: Records, directory: Ino, after: bytes) -> EntryPage | None:
    entries = islice(records.entries(directory, after), PAGE_ENTRIES)
    rows = [(os.fsdecode(name), *facts_of(records, ino)) for name, ino in entries]
    return EntryPage(*zip(*rows, strict=True)) if rows else None


def _has_stat(path: bytes, records: Records) -> bool:
    return (ino := records.find(path)) is not None and bool(facts_of(records, ino))


def _has_list(path: bytes, records: Records) -> bool:
    """Judges by the first page alone."""
    if (ino := records.find(path)) is not None:
        _page(records, ino, b"")
    return ino is not None


async def _version(read: _Read[None], subject: None) -> Version:
    return read.version


async def _stat(read: _Read[None], path: bytes) -> Stat:
    facts = await read.lookup.get(lambda: facts_of(read.records, read.find(path)[0]))
    return Stat(read.version, os.fsdecode(path), *facts)


async def _list(read: _Read[EntryPage], path: bytes) -> ListingEnd:
    try:
        (directory, _), after = await read.lookup.get(read.find, path, "directory"), b""
        while page := await read.lookup.get(_page, read.records, directory, after):
            await read.emit(page, b"")
            after = os.fsencode(page.names[-1])
    except NotLocal:
        if not read.lookup.is_partial:
            raise
    return ListingEnd(read.version, not read.lookup.met_gap)


async def _select(read: _Read[RangePiece], spans: tuple[ByteRange, ...]) -> SelectionEnd:
    async def send(place: int, size_bytes: int, data: bytes | None) -> None:
        await read.emit(RangePiece(place, size_bytes), data or b"")

    lookup, files = read.lookup, dict[int, Inode]()
    for place, span in enumerate(spans):
        try:
            files[place] = (await lookup.get(read.find, encode_path(span.path), "file"))[1]
        except NotLocal:
            if not lookup.is_partial:
                raise
    if lookup.waits and len(files) > 1:
        prefetch_ranges(lookup, [(inode.content, spans[place]) for place, inode in files.items()])
    for place, inode in files.items():
        await send_range(lookup, inode.content, spans[place], partial(send, place))
    tags = (tag_of(files[place]).hex() if place in files else None for place in range(len(spans)))
    return SelectionEnd(read.version, tuple(tags))
