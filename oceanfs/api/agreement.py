"""The requests for locks and for the fate of an update, and their results."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request, StreamingRequest


@dataclass(frozen=True, slots=True)
class LockState:
    holder: str
    safe_until_s: float | None
    """By CLOCK_BOOTTIME. None while the lock is another's."""


@dataclass(frozen=True, slots=True)
class UpdateStatus:
    id: str
    status: str
    """tentative, committed or aborted."""
    device: str | None
    version: int | None
    """The one that decided it."""


class HoldLock(StreamingRequest[None, LockState]):
    """Takes a lock, and holds it until the caller hangs up. A last item then confirms an orderly release."""

    name: str
    lease_s: float
    timeout_s: float | None


class GetLastUpdate(Request[str | None]):
    """Publishes what has been written here. The result is the id of this device's last update."""


class ListPendingUpdates(Request[tuple[UpdateStatus, ...]]):
    """Lists the tentative updates that this device holds, oldest first."""


class GetUpdateStatus(Request[UpdateStatus]):
    """Reports an update's fate, or waits until it is decided. The first digits of its id are enough."""

    id: str
    wait: bool = False
    timeout_s: float | None = None
