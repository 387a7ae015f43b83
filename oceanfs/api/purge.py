"""The requests that remove one path's past, and their result."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class Purged:
    """What a purge removes."""

    versions: int
    snapshots: tuple[str, ...]
    names: tuple[str, ...]
    """The path, and the names that it had earlier."""
    is_present: bool
    """Whether the path is in the volume now, where it stays as it is."""
    drops_below: int
    """This device has given up versions before this one, and the others then drop those too. It is 0 if none."""
    is_deferred: bool
    """Whether the other devices wait for a week, since this device is no admin."""


class ForecastPurge(Request[Purged]):
    """Says what `PurgePath` would remove, and changes nothing."""

    path: str


class PurgePath(Request[Purged]):
    """Removes a path from every old version and snapshot, on every device. `CollectGarbage` then frees the space."""

    path: str
