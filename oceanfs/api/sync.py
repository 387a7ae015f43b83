"""The request of `sync`. It has a module of its own so that the command defines no other records as it starts."""

from oceanfs.api.protocol import Request


class Sync(Request[int]):
    """Waits until this device and the volume agree, on everything or on one path. The result is the version."""

    path: str | None = None
    timeout_s: float | None = None


class DescribeSync(Request[tuple[str, ...]]):
    """Says in sentences who has the version that a `Sync` returned, and what is amiss. It may wait up to a second."""

    version: int
