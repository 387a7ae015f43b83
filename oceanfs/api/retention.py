"""The requests that decide which versions are kept, and their results."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class Retention:
    oldest: int
    newest: int
    policy: str = ""
    kept: int = 0
    """How many versions."""


@dataclass(frozen=True, slots=True)
class Forecast:
    """What would go at once."""

    policy: str
    versions: int
    first: int | None
    last: int | None
    bytes: int | None
    """That only they hold. None on a lazy device."""


@dataclass(frozen=True, slots=True)
class Collected:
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
