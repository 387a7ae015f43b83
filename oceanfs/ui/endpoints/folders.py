"""What a directory holds."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from oceanfs.api.call import ControlClient
from oceanfs.api.folders import FolderOrder, FolderPage, ListFolder
from oceanfs.api.page import Browse, PageEntry
from oceanfs.errors import OceanError
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint
from oceanfs.ui.nesting import locate, shared_directories


@endpoint
def folder(
    page: EndpointContext,
    path: str,
    when: str | None,
    order: FolderOrder,
    descending: bool,
    words: str,
    start: int,
    listing: str | None,
) -> FolderPage:
    found = locate(page.client.state, path, when)
    listed = found.client.call(ListFolder(found.path, when, order, descending, words, start, listing))
    shared = shared_directories(found.state) if when is None else {}
    entries = (_root_of(shared[each.path], each) if each.path in shared else each for each in listed.entries)
    return replace(listed, entries=tuple(map(found.outer, entries)))


def _root_of(nested: Path, hidden: PageEntry) -> PageEntry:
    """A nested folder that is not running does not keep its parent from being listed."""
    with suppress(OceanError):
        return replace(ControlClient(nested).call(Browse("", None)).entry or hidden, path=hidden.path)
    return hidden
