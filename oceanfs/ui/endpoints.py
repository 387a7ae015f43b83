"""The JSON endpoints that the page's scripts call."""

import time
import typing
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from oceanfs.api.call import ControlClient
from oceanfs.api.files import ListConflicts, ResolveConflicts, Restore
from oceanfs.api.history import Change, DiffPage, ListSnapshots, LogEntry, LogPage, ReadDiff, ReadLog, by_path
from oceanfs.api.page import Browse, Download, FindKeptVersion, GetOverview, PageEntry, PathView
from oceanfs.encoding.shapes import build
from oceanfs.errors import Invalid
from oceanfs.ui.access import PageAccess
from oceanfs.ui.downloads import download_address, read_tree
from oceanfs.ui.safety import findings_in
from oceanfs.ui.texts import COMPARED_BYTES, MAX_ROWS, PREVIEW_BYTES, lines_of, side_by_side, without_ending

SEARCH_S = 1.0
"""A search through history answers with what it has after this long, and the page asks it to go on."""
PAGE_VERSIONS = 30
PAGE_CHANGES = 200
CHANGES_OF_A_VERSION = 6

_OFFERED = {"overview", "look", "nearest", "preview", "log", "snapshots", "diff", "compare", "conflicts"}
_OFFERED |= {"restore", "resolve"}


@dataclass(frozen=True, slots=True)
class PathAtWhen:
    """A path in one state. A `when` of None is the present."""

    path: str
    when: str | None


class PageEndpoints:
    """Each endpoint is a method of the same name, whose annotations check its arguments. Every answer is bounded."""

    def __init__(self, state: Path, access: PageAccess) -> None:
        self.client, self._access = ControlClient(state), access

    def answer(self, name: str, given: object) -> object:
        if name not in _OFFERED:
            raise Invalid("The page has no such question; load it again.")
        hints = typing.get_type_hints(method := getattr(self, name))
        del hints["return"]
        if not isinstance(given, dict) or given.keys() != hints.keys():
            raise Invalid(
                f"That question takes a JSON object with {', '.join(hints) or 'no keys'}; load the page again."
            )
        return method(**{key: build(hint, given[key]) for key, hint in hints.items()})

    def overview(self) -> object:
        overview = self.client.call(GetOverview())
        return {"overview": overview, "verdict": overview.status.verdict, "findings": list(findings_in(overview))}

    def look(self, path: str, when: str | None, prefix: str, after: str | None) -> object:
        return self._described(self.client.call(Browse(path, when, prefix, after)), when)

    def nearest(self, version: int, later: bool) -> int:
        return self.client.call(FindKeptVersion(version, later))

    def preview(self, path: str, when: str | None) -> object:
        data, is_cut = self._start_of(PathAtWhen(path, when), PREVIEW_BYTES)
        if (lines := lines_of(data, is_cut=is_cut)) is None:
            return {"lines": None, "is_cut": is_cut}
        return {"lines": list(map(without_ending, lines[:MAX_ROWS])), "is_cut": is_cut or len(lines) > MAX_ROWS}

    def log(self, path: str, version: int | None) -> LogPage:
        entries, deadline_s = list[LogEntry](), time.monotonic() + SEARCH_S
        while True:
            page = self.client.call(ReadLog(path, version))
            entries += page.entries
            version = entries[PAGE_VERSIONS].version if len(entries) > PAGE_VERSIONS else page.next_version
            if version is None or len(entries) >= PAGE_VERSIONS or time.monotonic() > deadline_s:
                shown = slice(CHANGES_OF_A_VERSION)
                brief = (replace(each, changes=each.changes[shown], authors=each.authors[shown]) for each in entries)
                return LogPage(tuple(brief)[:PAGE_VERSIONS], version)

    def snapshots(self) -> object:
        return self.client.call(ListSnapshots())

    def diff(self, old: str, new: str | None, path: str, cursor: str | None) -> DiffPage:
        changes, deadline_s = list[Change](), time.monotonic() + SEARCH_S
        while True:
            page = self.client.call(ReadDiff(old, new, path, cursor))
            changes, cursor = [*changes, *page.changes], page.cursor
            if cursor is None or len(changes) >= PAGE_CHANGES or time.monotonic() > deadline_s:
                return DiffPage(by_path(changes), cursor)

    def compare(self, left: PathAtWhen, right: PathAtWhen) -> object:
        places = left, right
        views = [self.client.call(Browse(place.path, place.when)) for place in places]
        sides = [self._described(view, place.when) for view, place in zip(views, places, strict=True)]
        return {"sides": sides, **self._differences(places, [view.entry for view in views])}

    def conflicts(self) -> object:
        return self.client.call(ListConflicts())

    def restore(self, path: str, when: str) -> bool:
        return self.client.call(Restore(path, when))

    def resolve(self, path: str, keep_copy: bool) -> None:
        self.client.call(ResolveConflicts((path,), keep_copy=keep_copy))

    def _described(self, view: PathView, when: str | None) -> dict[str, object]:
        when = _pinned_when(view, when)
        return {"sight": view, "when": when, "download": download_address(self._access, view.entry, when)}

    def _differences(self, places: tuple[PathAtWhen, PathAtWhen], entries: list[PageEntry | None]) -> dict[str, object]:
        """Compares two files. A side that has no such file reads as empty."""
        present = [entry for entry in entries if entry is not None]
        if len(present) == 2 and present[0].tag is not None and present[0].tag == present[1].tag:
            return {"outcome": "same"}
        if not present or any(entry.kind != "file" for entry in present):
            return {"outcome": "not files"}
        if any(entry.size_bytes > COMPARED_BYTES for entry in present):
            return {"outcome": "large"}
        pairs = zip(places, entries, strict=True)
        old, new = (b"" if entry is None else self._start_of(place, COMPARED_BYTES)[0] for place, entry in pairs)
        if old == new and len(present) == 2:
            return {"outcome": "same"}
        if (left := lines_of(old)) is None or (right := lines_of(new)) is None:
            return {"outcome": "binary"}
        rows, is_cut = side_by_side(left, right)
        return {"outcome": "text", "rows": rows, "is_cut": is_cut}

    def _start_of(self, place: PathAtWhen, limit_bytes: int) -> tuple[bytes, bool]:
        """Returns the first bytes of a file, and whether there are more."""
        entries, data = list[PageEntry](), bytearray()
        read_tree(self.client.state, Download(place.path, place.when, limit_bytes), entries.append, data.extend)
        return bytes(data), entries[0].size_bytes > limit_bytes


def _pinned_when(view: PathView, when: str | None) -> str | None:
    """Fixes a time such as @1h-ago, so that what is restored is what was shown.

    A snapshot's name is left as it is, since the snapshot outlives its version.
    """
    if when is None or not when.startswith("@"):
        return when
    if view.version is not None:
        return str(view.version)
    return "@" + (datetime.fromtimestamp(0, UTC) + timedelta(microseconds=-(-view.time_ns // 1000))).isoformat()
