"""A file's text, and two files compared."""

from oceanfs.api.page import Download, PageEntry
from oceanfs.ui.downloads import read_tree
from oceanfs.ui.endpoints.paths import PathAtWhen, described, view_of
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint
from oceanfs.ui.texts import COMPARED_BYTES, MAX_ROWS, PREVIEW_BYTES, lines_of, side_by_side, without_ending


@endpoint
def preview(page: EndpointContext, path: str, when: str | None) -> object:
    data, is_cut = _start_of(page, PathAtWhen(path, when), PREVIEW_BYTES)
    if (lines := lines_of(data, is_cut=is_cut)) is None:
        return {"lines": None, "is_cut": is_cut}
    return {"lines": list(map(without_ending, lines[:MAX_ROWS])), "is_cut": is_cut or len(lines) > MAX_ROWS}


@endpoint
def compare(page: EndpointContext, left: PathAtWhen, right: PathAtWhen) -> object:
    places = left, right
    views = [view_of(page, place) for place in places]
    sides = [described(page, view, place.when) for view, place in zip(views, places, strict=True)]
    return {"sides": sides, **_differences(page, places, [view.entry for view in views])}


def _differences(
    page: EndpointContext, places: tuple[PathAtWhen, PathAtWhen], entries: list[PageEntry | None]
) -> dict[str, object]:
    """Compares two files. A side that has no such file reads as empty."""
    present = [entry for entry in entries if entry is not None]
    if len(present) == 2 and present[0].tag is not None and present[0].tag == present[1].tag:
        return {"outcome": "same"}
    if not present or any(entry.kind != "file" for entry in present):
        return {"outcome": "not files"}
    if any(entry.size_bytes > COMPARED_BYTES for entry in present):
        return {"outcome": "large"}
    pairs = zip(places, entries, strict=True)
    old, new = (b"" if entry is None else _start_of(page, place, COMPARED_BYTES)[0] for place, entry in pairs)
    if old == new and len(present) == 2:
        return {"outcome": "same"}
    if (left := lines_of(old)) is None or (right := lines_of(new)) is None:
        return {"outcome": "binary"}
    rows, is_cut = side_by_side(left, right)
    return {"outcome": "text", "rows": rows, "is_cut": is_cut}


def _start_of(page: EndpointContext, place: PathAtWhen, limit_bytes: int) -> tuple[bytes, bool]:
    """Returns the first bytes of a file, and whether there are more."""
    entries, data = list[PageEntry](), bytearray()
    read_tree(page.client.state, Download(place.path, place.when, limit_bytes), entries.append, data.extend)
    return bytes(data), entries[0].size_bytes > limit_bytes
