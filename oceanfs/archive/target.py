"""A place that keeps objects. Nothing that it says is believed until it has been checked."""

from dataclasses import dataclass
from typing import Protocol

from oceanfs.errors import OceanError

MAX_LISTED = 2_000_000


class TargetError(OceanError):
    """A target did not do what was asked. The text is a clause to follow its name, and never quotes a server."""


class TargetFull(TargetError):
    pass


@dataclass(frozen=True, slots=True)
class StoredObject:
    key: str
    size_bytes: int
    stamp: str
    """Changes when the object is written to."""


class Target(Protocol):
    """Keys are paths with `/`. Each method raises `TargetError` if it fails."""

    async def put(self, key: str, data: bytes) -> str:
        """Whole and durably, or not at all. Returns the stamp."""

    async def get(self, key: str, start: int, size_bytes: int) -> bytes:
        """At most that much, and nothing if there is no such object."""

    async def list(self, folder: str) -> list[StoredObject]:
        """All below it, at any depth."""

    async def delete(self, key: str) -> None:
        """It need not exist."""
