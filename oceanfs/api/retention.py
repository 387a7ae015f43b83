"""The requests that decide which versions are kept, and their results."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class GuardedPast:
    """Some of the past that this device keeps for a while, since its loss may have been a mistake or an attack."""

    kind: str
    """This is `dropped_history`, `purge`, `deleted_snapshot` or `mass_change`."""
    device: str
    version: int
    """The version that dropped history or purged a path, or else the last one before the loss."""
    noticed: str
    until: str
    snapshots: tuple[str, ...] = ()
    whole_versions: int = 0
    """How many versions a purge drops whole, since the device that made it lacked them."""


@dataclass(frozen=True, slots=True)
class Retention:
    """The retention policy, with the range and the number of the versions that are kept."""

    oldest: int
    newest: int
    policy: str = ""
    kept: int = 0
    guarded: tuple[GuardedPast, ...] = ()


@dataclass(frozen=True, slots=True)
class Forecast:
    """The versions that a change of retention would drop at once."""

    policy: str
    versions: int
    first: int | None
    last: int | None
    bytes: int | None
    """The size of what only those versions hold. A lazy device cannot tell, and gives None."""
    is_deferred: bool = False
    """Whether the other devices keep those versions for a week, since this device is no admin."""


@dataclass(frozen=True, slots=True)
class Undone:
    """What an admin's undoing has brought back."""

    history: bool
    purges: int
    snapshots: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Collected:
    """How much space a garbage collection freed."""

    freed_bytes: int
    held_back_by: tuple[str, ...]
    """Writers that are not known to have moved past the dropped history."""
    is_erasing: bool = False
    """Whether remains of a purge or of dropped history are still to be erased."""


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


class ConfirmLosses(Request[None]):
    """Lets every device drop the past that it guards against what happened up to this version."""

    up_to: int


class UndoLosses(Request[Undone]):
    """Cancels the drops of history, and brings back the snapshots, that this device guards."""


class CollectGarbage(Request[Collected]):
    """Frees the space that no kept version needs. With `force`, it does not wait for absent writers."""

    force: bool = False
    finish_erasing: bool = True
    """Otherwise the erasing of a large store goes on in the background."""
