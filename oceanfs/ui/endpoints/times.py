"""Reads what is typed for a WHEN as the page shows times: in the browser's zone, which may not be the daemon's."""

import time
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from oceanfs.api.history import ListSnapshots
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint
from oceanfs.volume.moments import AmbiguousTime, parse_moment_ns
from oceanfs.volume.when import SnapshotName, parse_when

MAX_OFFSET_MIN = 24 * 60 - 1


@endpoint
def read_when(page: EndpointContext, typed: str, zone: str, offset_min: float) -> str:
    """Returns a WHEN that means the same anywhere. What is not one comes back too, for the daemon to say why."""
    if any(snapshot.name == typed for snapshot in page.client.call(ListSnapshots())):
        return typed
    return fixed_when(typed.strip(), time.time_ns(), zone_named(zone, offset_min))


def fixed_when(text: str, now_ns: int, zone: tzinfo) -> str:
    if not text.startswith("@") and not isinstance(parse_when(text, 0), SnapshotName):
        return text
    try:
        if (time_ns := parse_moment_ns(text.removeprefix("@"), now_ns, zone, at_end=True)) is None:
            return text
        seconds, nanoseconds = divmod(time_ns, 10**9)
        return "@" + datetime.fromtimestamp(seconds, UTC).replace(microsecond=nanoseconds // 1000).isoformat()
    except (AmbiguousTime, ValueError, OverflowError, OSError):
        return "@" + text.removeprefix("@")


def zone_named(name: str, offset_min: float) -> tzinfo:
    """A server may have no table of zones. The browser's present offset is then the best that is known."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return timezone(timedelta(minutes=min(max(offset_min, -MAX_OFFSET_MIN), MAX_OFFSET_MIN)))
