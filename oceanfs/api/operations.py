"""What a `Volume` does, written once for plain and for trio code. Each becomes a method of the same name."""

import io
import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

from oceanfs.api.alternatives import Alternative, Data, transaction_of
from oceanfs.api.arguments import AnyPath, At, Range, path_text, where_of
from oceanfs.api.call import Call, call, stream
from oceanfs.api.history import Change, by_path
from oceanfs.api.library import (
    AwaitEvents,
    AwaitOutcome,
    ByteRange,
    ChooseVersion,
    EntryPage,
    EventPage,
    ListDirectory,
    ReadOptions,
    SelectRanges,
    StatPath,
    Submit,
)
from oceanfs.api.library_results import Aborted, Event, Listing, Outcome, Reading, Stat, Undecided, Version
from oceanfs.api.protocol import MAX_PIECE_BYTES
from oceanfs.api.steps import Steps
from oceanfs.encoding.records import encode
from oceanfs.errors import Invalid, TimedOut, TooLarge
from oceanfs.volume.where import Missing, duration

OnMissing = Literal["wait", "fail", "partial", "partial_and_fetch"]

READ_TIMEOUT_S = 30.0
MAX_RANGES = 1000


def version(
    state: Path, at: At = None, *, missing: OnMissing = "wait", timeout_s: float | None = READ_TIMEOUT_S
) -> Steps[Version]:
    """Returns the newest version that qualifies. Give it as `at` to make several reads of one state."""
    return (yield from call(state, ChooseVersion(_options(at, missing, timeout_s))))


def stat(
    state: Path, path: AnyPath, *, at: At = None, missing: OnMissing = "wait", timeout_s: float | None = READ_TIMEOUT_S
) -> Steps[Stat]:
    """Describes what is at a path. No symlink is followed."""
    return (yield from call(state, StatPath(path_text(path), _options(at, missing, timeout_s))))


def list_(
    state: Path,
    path: AnyPath = "",
    *,
    at: At = None,
    missing: OnMissing = "wait",
    timeout_s: float | None = READ_TIMEOUT_S,
) -> Steps[Listing]:
    """Lists a directory."""
    request, pages = ListDirectory(path_text(path), _options(at, missing, timeout_s)), list[EntryPage]()
    end = yield from stream(state, request, lambda page, _: pages.append(page))
    prefix, entries = os.path.join(request.path, ""), list[Stat]()
    for page in pages:
        facts = page.kinds, page.sizes_bytes, page.modes, page.mtimes_ns, page.targets, page.tags
        entries += map(partial(Stat, end.version), [prefix + name for name in page.names], *facts)
    return Listing(end.version, request.path, tuple(entries), end.complete)


def read(
    state: Path,
    path: AnyPath,
    offset: int = 0,
    size_bytes: int | None = None,
    *,
    at: At = None,
    missing: OnMissing = "wait",
    timeout_s: float | None = READ_TIMEOUT_S,
) -> Steps[Reading]:
    """Reads a file's bytes, or some of them."""
    return (yield from select(state, Range(path, offset, size_bytes), at=at, missing=missing, timeout_s=timeout_s))[0]


def select(
    state: Path,
    *ranges: Range | AnyPath,
    at: At = None,
    missing: OnMissing = "wait",
    timeout_s: float | None = READ_TIMEOUT_S,
) -> Steps[tuple[Reading, ...]]:
    """Reads several files or parts of files, all from one version."""
    if len(ranges) > MAX_RANGES:
        raise TooLarge(f"A selection may have {MAX_RANGES:,} ranges; split it, and give each part the same version.")
    given = (each if isinstance(each, Range) else Range(each) for each in ranges)
    buffers = [_RangeBuffer(ByteRange(path_text(each.path), each.offset, each.stop)) for each in given]
    request = SelectRanges(tuple(each.wanted for each in buffers), _options(at, missing, timeout_s))
    end = yield from stream(state, request, lambda piece, data: buffers[piece.index].add(piece.size_bytes, data))
    return tuple(each.reading(end.version, tag) for each, tag in zip(buffers, end.tags, strict=True))


def submit(state: Path, *alternatives: Alternative) -> Steps[str]:
    """Returns the transaction's id once it is on this device's disk. That needs no network."""
    transaction, payloads = transaction_of(alternatives)
    with closing(Call(state, Submit(encode(transaction).hex()))) as running:
        yield from running.begin()
        yield from running.item()
        for piece in (piece for data in payloads for piece in _pieces(data)):
            if not (yield from running.send_piece(piece)):
                break
        return (yield from running.result())


def status(state: Path, id: str) -> Steps[Outcome]:
    """Says what has become of a transaction so far."""
    return (yield from _outcome(state, id, 0))


def wait(state: Path, id: str, *, timeout_s: float | None = None) -> Steps[Outcome]:
    """Waits until a transaction has committed. Raises `Aborted`, or at the timeout `Undecided`."""
    outcome = yield from _outcome(state, id, timeout_s)
    if outcome.status == "tentative":
        raise Undecided(id)
    if outcome.status == "aborted":
        raise Aborted(f"The transaction changed nothing, because {_cause(outcome)}.", outcome)
    return outcome


def commit(state: Path, *alternatives: Alternative, timeout_s: float | None = None) -> Steps[Outcome]:
    """Submits a transaction, and then waits for it."""
    _timeout(timeout_s)
    return (yield from wait(state, (yield from submit(state, *alternatives)), timeout_s=timeout_s))


class WatchCursor:
    """A watch's position and its unread events. The daemon keeps nothing between two calls."""

    def __init__(self, state: Path, path: str, start: Version) -> None:
        self._state, self._path, self._reached = state, path, start
        self._events: deque[Event] = deque()
        self.version = start

    @classmethod
    def begin(cls, state: Path, path: AnyPath, after: At) -> Steps["WatchCursor"]:
        return cls(state, path_text(path), (yield from version(state, after)))

    def next(self, timeout_s: float | None) -> Steps[Event]:
        _timeout(timeout_s)
        if not self._events:
            yield from self._fetch(timeout_s)
        event = self._events.popleft() if self._events else None
        self.version = event.version if event and self._events else self._reached
        if event is None:
            raise TimedOut(f"After {timeout_s:g} s nothing has changed; ask again to go on waiting.")
        return event

    def _fetch(self, timeout_s: float | None) -> Steps[None]:
        """The position moves only once the whole answer is here, so an error or a cancellation loses nothing."""
        changes, events = list[Change](), list[Event]()

        def take(page: EventPage, _: bytearray) -> None:
            changes.extend(page.changes)
            if page.version is not None:
                events.append(Event(page.version, page.device, by_path(changes)))
                changes.clear()

        self._reached = yield from stream(self._state, AwaitEvents(self._path, self._reached, timeout_s), take)
        self._events += events


@dataclass(slots=True)
class _RangeBuffer:
    wanted: ByteRange
    buffer: io.BytesIO = field(default_factory=io.BytesIO)
    gaps: list[range] = field(default_factory=list)

    def add(self, size_bytes: int, data: bytearray) -> None:
        start = self.wanted.start + self.buffer.tell()
        self.buffer.write(data or bytes(size_bytes))
        if not data:
            joined = self.gaps.pop().start if self.gaps and self.gaps[-1].stop == start else start
            self.gaps.append(range(joined, start + size_bytes))

    def reading(self, chosen: Version, tag: str | None) -> Reading:
        gaps = self.gaps if tag is not None else [range(self.wanted.start, self.wanted.stop)]
        return Reading(chosen, self.wanted.path, self.wanted.start, self.buffer.getvalue(), tuple(gaps), tag)


def _timeout(timeout_s: float | None) -> float | None:
    return None if timeout_s is None else duration(timeout_s, "timeout_s")


def _options(at: At, missing: OnMissing, timeout_s: float | None) -> ReadOptions:
    if missing not in list(Missing):
        raise Invalid(f"{missing!r} cannot be used as missing; give one of {', '.join(Missing)}.")
    return ReadOptions(where_of(at), Missing(missing), _timeout(timeout_s))


def _pieces(data: Data) -> Iterator[bytes]:
    """Yields a payload in pieces, and then an empty piece that marks its end."""
    source = io.BytesIO(bytes(data)) if isinstance(data, bytes | bytearray | memoryview) else data
    while True:
        if not isinstance(piece := source.read(MAX_PIECE_BYTES), bytes):
            raise Invalid(f"That file gives {type(piece).__name__} and not bytes; open it with 'rb'.")
        yield piece
        if not piece:
            return


def _outcome(state: Path, id: str, timeout_s: float | None) -> Steps[Outcome]:
    if not (isinstance(id, str) and re.fullmatch("[0-9a-f]{64}", id)):
        raise Invalid(f"{id!r} is not a transaction's id; give the one that `submit` returned.")
    return (yield from call(state, AwaitOutcome(id, _timeout(timeout_s))))


def _cause(outcome: Outcome) -> str:
    if outcome.version is None:
        return "its device stopped being a writer, or the volume was recovered; submit it again on a writer"
    if outcome.errno is None:
        return "none of its alternatives held; read again, and submit another"
    where = "a condition" if outcome.change is None else f"change {outcome.change} of alternative {outcome.alternative}"
    return f"{where} failed ({os.strerror(outcome.errno)}); put that right, and submit it again"
