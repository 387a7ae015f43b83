"""The requests for locks and for the fate of an update, and their results."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request, StreamingRequest


@dataclass(frozen=True, slots=True)
class LockState:
    """Who holds a lock, and how long its lease is safe."""

    holder: str
    safe_until_s: float | None
    """This is a time by CLOCK_BOOTTIME. It is None while another holds the lock, and after the release."""


@dataclass(frozen=True, slots=True)
class UpdateStatus:
    """What has become of an update."""

    id: str
    status: str
    """One of tentative, committed and aborted."""
    device: str | None
    version: int | None
    """The number of the version that decided the update."""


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
