"""The request that says what takes the space on a device, and its result."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class PathUsage:
    """The bytes that one file, or all below one directory, takes on this device's disk."""

    path: str
    bytes: int


@dataclass(frozen=True, slots=True)
class Usage:
    """What a path takes on this device's disk. Data that several files or versions share counts once."""

    path: str
    present_bytes: int
    history_bytes: int
    """What only old versions and snapshots hold."""
    state_bytes: int
    """The whole state directory, whatever the path."""
    present: tuple[PathUsage, ...]
    """The largest files at any depth, and the largest directories just below the path. The next two are alike."""
    history: tuple[PathUsage, ...]
    state: tuple[PathUsage, ...]
    """These paths are in the state directory."""


class GetUsage(Request[Usage]):
    """Measures what a path, and its past, take on this device. It fetches no file's content."""

    path: str = ""
