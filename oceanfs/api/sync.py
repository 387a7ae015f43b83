"""The request of `sync`. It has a module of its own so that the command defines no other records as it starts."""

from oceanfs.api.protocol import Request


class Sync(Request[int]):
    """Waits until this device and the volume agree, on everything or on one path. The result is the version."""

    path: str | None = None
    timeout_s: float | None = None


class ListUnfinished(Request[tuple[str, ...]]):
    """Lists up to ten paths whose last changes other devices do not show, since a program here is still making them."""
