"""The requests that check a device and choose what it keeps, and their results."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class FsckReport:
    """The damage that a check found."""

    clean: bool
    damaged_blocks: int
    repaired_blocks: int
    paths: tuple[str, ...]
    """The first thousand paths that cannot be read in full at present. A directory stands for all that is in it."""
    snapshots: tuple[str, ...]
    versions: tuple[int, ...]
    faults: tuple[str, ...]
    """Descriptions of records that contradict each other."""
    records_lost: str | None
    """When the device found that some of its own records were gone, and with them perhaps changes that it had saved."""


@dataclass(frozen=True, slots=True)
class Evicted:
    """How much an eviction freed, and how much had to stay because it is uncommitted or pinned."""

    freed_bytes: int
    uncommitted_bytes: int
    pinned_bytes: int


@dataclass(frozen=True, slots=True)
class HoldGrant:
    """The holder's answer to a request for a hold."""

    duration_s: int
    """This is less than was asked for if the holder allows no more."""
    complete: bool
    """This is False if the holder could not fetch everything yet. It goes on trying."""


class Fsck(Request[FsckReport]):
    """Reads back all that the device stores, and optionally fetches what is damaged."""

    repair: bool = False


class Pin(Request[None]):
    """Keeps a path whole on a lazy device, and waits until it is here. Any other device only fetches it first."""

    path: str


class Unpin(Request[None]):
    """Removes the pins at and below a path."""

    path: str


class ListPins(Request[tuple[str, ...]]):
    """Lists the pinned paths."""


class Evict(Request[Evicted]):
    """Drops a lazy device's copy of a path."""

    path: str


class RequestHold(Request[HoldGrant]):
    """Has another device keep a path whole and current for a time, and waits until it has fetched what it can."""

    device: str
    path: str
    duration_s: float


class EndHold(Request[None]):
    """Ends another device's hold of a path, or with no path all that it holds for this device."""

    device: str
    path: str | None = None
