"""The requests behind a `Volume`'s methods, and the pieces that their results travel in."""

from dataclasses import dataclass

from oceanfs.api.history import Change
from oceanfs.api.library_results import Kind, Outcome, Stat, Version
from oceanfs.api.protocol import Request, StreamingRequest
from oceanfs.encoding.shapes import SignedInt
from oceanfs.volume.where import Missing, Where


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """Which versions may answer a read, and what it does about data that is not on this device."""

    where: Where | None
    missing: Missing
    timeout_s: float | None


@dataclass(frozen=True, slots=True)
class EntryPage:
    """Some entries of a directory, as columns of the fields of `Stat`. A record for each would slow large listings."""

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    sizes_bytes: tuple[int, ...]
    modes: tuple[int, ...]
    mtimes_ns: tuple[SignedInt, ...]
    targets: tuple[str | None, ...]
    tags: tuple[str | None, ...]


@dataclass(frozen=True, slots=True)
class ListingEnd:
    """The version that was listed, and whether the pages had all of the entries."""

    version: Version
    complete: bool


@dataclass(frozen=True, slots=True)
class ByteRange:
    """A range of a file's bytes."""

    path: str
    start: int
    stop: int


@dataclass(frozen=True, slots=True)
class RangePiece:
    """The next piece of the range at `index`. Its bytes follow it, unless it is a gap."""

    index: int
    size_bytes: int


@dataclass(frozen=True, slots=True)
class SelectionEnd:
    """The version that was read, and the tag of each range's file."""

    version: Version
    tags: tuple[str | None, ...]


@dataclass(frozen=True, slots=True)
class EventPage:
    """Some of an event's changes. Only the event's last page has its version and device."""

    changes: tuple[Change, ...]
    version: Version | None = None
    device: str = ""


class ChooseVersion(Request[Version]):
    """Finds the newest version that qualifies."""

    options: ReadOptions


class StatPath(Request[Stat]):
    """Describes what is at a path."""

    path: str
    options: ReadOptions


class ListDirectory(StreamingRequest[ListingEnd, EntryPage]):
    """Lists a directory, a page at a time."""

    path: str
    options: ReadOptions


class SelectRanges(StreamingRequest[SelectionEnd, RangePiece]):
    """Reads ranges of files, all from one version."""

    ranges: tuple[ByteRange, ...]
    options: ReadOptions


class Submit(StreamingRequest[str, None]):
    """Publishes a transaction, and returns its id.

    The one item asks for the payloads. A caller that hangs up before their end has submitted nothing.
    """

    transaction_hex: str


class AwaitOutcome(Request[Outcome]):
    """Waits until a transaction is decided. At the timeout, the result says that it is still tentative."""

    id: str
    timeout_s: float | None


class AwaitEvents(StreamingRequest[Version, EventPage]):
    """Waits for an event, and sends as many as take a moment. The result is the last version that was looked at."""

    path: str
    after: Version
    timeout_s: float | None
