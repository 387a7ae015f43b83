"""The request by which the local page lists a directory, and its result."""

from dataclasses import dataclass
from typing import Literal

from oceanfs.api.page import PageEntry
from oceanfs.api.protocol import Request

FolderOrder = Literal["name", "size", "time"]


@dataclass(frozen=True, slots=True)
class FolderPage:
    """Some of a directory's entries, in order."""

    entries: tuple[PageEntry, ...]
    matches: int
    """How many entries pass the filter, on all pages."""
    listing: str
    """Given with the next request, this keeps it on the same state, though the present moves on."""


class ListFolder(Request[FolderPage]):
    """Lists a page of the entries whose names have all of `words` in them, directories first."""

    path: str
    when: str | None = None
    order: FolderOrder = "name"
    descending: bool = False
    words: str = ""
    start: int = 0
    listing: str | None = None
