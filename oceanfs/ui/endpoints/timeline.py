"""The versions, and what differs between two of them."""

import time
from dataclasses import replace

from oceanfs.api.history import Change, DiffPage, LogEntry, LogPage, ReadDiff, ReadLog, by_path
from oceanfs.ui.endpoints.registry import SEARCH_S, EndpointContext, endpoint

PAGE_VERSIONS = 30
PAGE_CHANGES = 200
CHANGES_OF_A_VERSION = 6


@endpoint
def log(page: EndpointContext, path: str, version: int | None) -> LogPage:
    entries, deadline_s = list[LogEntry](), time.monotonic() + SEARCH_S
    while True:
        found = page.client.call(ReadLog(path, version))
        entries += found.entries
        version = entries[PAGE_VERSIONS].version if len(entries) > PAGE_VERSIONS else found.next_version
        if version is None or len(entries) >= PAGE_VERSIONS or time.monotonic() > deadline_s:
            shown = slice(CHANGES_OF_A_VERSION)
            brief = (replace(each, changes=each.changes[shown], authors=each.authors[shown]) for each in entries)
            return LogPage(tuple(brief)[:PAGE_VERSIONS], version)


@endpoint
def diff(page: EndpointContext, old: str, new: str | None, path: str, cursor: str | None) -> DiffPage:
    changes, deadline_s = list[Change](), time.monotonic() + SEARCH_S
    while True:
        found = page.client.call(ReadDiff(old, new, path, cursor))
        changes, cursor = [*changes, *found.changes], found.cursor
        if cursor is None or len(changes) >= PAGE_CHANGES or time.monotonic() > deadline_s:
            return DiffPage(by_path(changes), cursor)
