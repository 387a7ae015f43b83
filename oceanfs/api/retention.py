"""The requests that decide which versions are kept, and their results."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class Retention:
    """The retention policy, with the range and the number of the versions that are kept."""

    oldest: int
    newest: int
    policy: str = ""
    kept: int = 0


@dataclass(frozen=True, slots=True)
class Forecast:
    """The versions that a change of retention would drop at once."""

    policy: str
    versions: int
    first: int | None
    last: int | None
    bytes: int | None
    """The size of what only those versions hold. A lazy device cannot tell, and gives None."""


@dataclass(frozen=True, slots=True)
class Collected:
    """How much space a garbage collection freed."""

    freed_bytes: int
    held_back_by: tuple[str, ...]
    """Writers that are not known to have moved past the dropped history."""


class GetRetention(Request[Retention]):
    """Reports the policy, and which versions are kept."""


class ForecastRetention(Request[Forecast]):
    """Says what `SetRetention` would drop at once, or with no policy what `DropHistory` would."""

    policy: str | None = None


class SetRetention(Request[Retention]):
    """Sets the policy of the whole volume. What it drops does not come back."""

    policy: str


class DropHistory(Request[Retention]):
    """Drops the whole volume's history for good, and waits until that commits. `CollectGarbage` then frees it."""


class CollectGarbage(Request[Collected]):
    """Frees the space that no kept version needs. With `force`, it does not wait for absent writers."""

    force: bool = False
