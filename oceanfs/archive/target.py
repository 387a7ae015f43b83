"""A place that keeps objects. Nothing that it says is believed until it has been checked."""

from dataclasses import dataclass, field
from typing import Protocol

from oceanfs.encoding.shapes import ADDED
from oceanfs.errors import OceanError

MAX_LISTED = 2_000_000


class TargetError(OceanError):
    """A target did not do what was asked. The text is a clause to follow its name, and never quotes a server."""


class TargetFull(TargetError):
    """A target has no room for the object."""


class ColdObject(TargetError):
    """A target has the object in cold storage, from which someone must restore it before it can be read."""


class OnlyHidden(TargetError):
    """A target no longer lists an object that it was told to delete, but keeps its data."""


@dataclass(frozen=True, slots=True)
class StoredObject:
    """One entry of a target's listing. Its stamp changes whenever the object is written to."""

    key: str
    size_bytes: int
    stamp: str
    is_cold: bool = field(default=False, metadata=ADDED)


class StorageTarget(Protocol):
    """A store of objects, whose keys are paths with `/`. Each method raises `TargetError` if it fails."""

    async def put(self, key: str, data: bytes) -> str:
        """Stores an object whole and durably, or not at all. Returns its stamp."""

    async def get(self, key: str, start: int, size_bytes: int) -> bytes:
        """Returns at most that many bytes, and none if there is no such object."""

    async def list(self, folder: str) -> list[StoredObject]:
        """Returns all the objects below a folder, at any depth."""

    async def delete(self, key: str) -> None:
        """Deletes an object, which need not exist."""
