"""What is at a path, now or at another time."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from oceanfs.api.page import Browse, FindKeptVersion, PathView
from oceanfs.ui.downloads import download_address
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint
from oceanfs.ui.nesting import locate


@dataclass(frozen=True, slots=True)
class PathAtWhen:
    """A path in one state. A `when` of None is the present."""

    path: str
    when: str | None


@endpoint
def look(page: EndpointContext, path: str, when: str | None) -> object:
    return described(page, view_of(page, PathAtWhen(path, when)), when)


def view_of(page: EndpointContext, place: PathAtWhen) -> PathView:
    found = locate(page.client.state, place.path, place.when)
    view = found.client.call(Browse(found.path, place.when))
    return replace(view, entry=view.entry and found.outer(view.entry))


@endpoint
def nearest(page: EndpointContext, version: int, later: bool) -> int:
    return page.client.call(FindKeptVersion(version, later))


def described(page: EndpointContext, view: PathView, when: str | None) -> dict[str, object]:
    when = _pinned_when(view, when)
    return {"sight": view, "when": when, "download": download_address(page.access, page.client.state, view.entry, when)}


def _pinned_when(view: PathView, when: str | None) -> str | None:
    """Fixes a time such as @1h-ago, so that what is restored is what was shown.

    A snapshot's name is left as it is, since the snapshot outlives its version.
    """
    if when is None or not when.startswith("@"):
        return when
    if view.version is not None:
        return str(view.version)
    return "@" + (datetime.fromtimestamp(0, UTC) + timedelta(microseconds=-(-view.time_ns // 1000))).isoformat()
