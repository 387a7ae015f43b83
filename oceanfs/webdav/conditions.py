"""HTTP's conditional requests and ranges, by RFC 9110."""

import re
from contextlib import suppress
from email.utils import formatdate, mktime_tz, parsedate_tz
from http import HTTPStatus
from wsgiref.types import WSGIEnvironment

from wsgidav.dav_error import DAVError

from oceanfs.api.by_path import ABSENT, PathEntry
from oceanfs.errors import PreconditionFailed

_LAST_DATE_S = 253_402_300_799


def etag_of(entry: PathEntry) -> str:
    return f'"{entry.tag}"'


def http_date(time_ns: int) -> str:
    return formatdate(min(max(time_ns // 10**9, 0), _LAST_DATE_S), usegmt=True)


def seconds_in(date: str | None) -> int | None:
    with suppress(ValueError, OverflowError):
        return None if (parsed := parsedate_tz(date)) is None else mktime_tz(parsed)
    return None


def check_conditions(environ: WSGIEnvironment, entry: PathEntry | None) -> None:
    is_read = environ["REQUEST_METHOD"] in ("GET", "HEAD")
    failure = PreconditionFailed("The file is not as the request's conditions say; read it again.")
    if (tags := environ.get("HTTP_IF_MATCH")) is not None:
        if not _matches(tags, entry):
            raise failure
    elif entry is not None and _is_newer(entry, environ.get("HTTP_IF_UNMODIFIED_SINCE")):
        raise failure
    if (tags := environ.get("HTTP_IF_NONE_MATCH")) is not None:
        is_known = _matches(tags.replace("W/", ""), entry)
    else:  # A file can be put back with an earlier time, so only the very same time shows that it is unchanged.
        since = environ.get("HTTP_IF_MODIFIED_SINCE")
        is_known = is_read and entry is not None and seconds_in(since) == entry.mtime_ns // 10**9
    if is_known and entry is not None:
        raise DAVError(HTTPStatus.NOT_MODIFIED, add_headers=[("ETag", etag_of(entry))]) if is_read else failure


def is_cached(environ: WSGIEnvironment, entry: PathEntry) -> bool:
    """Whether the request names this very state as one that it has. `check_conditions` then always raises."""
    tags = environ.get("HTTP_IF_NONE_MATCH", "").replace("W/", "")
    return "*" not in tags and _matches(tags, entry)


def pinned_tag(environ: WSGIEnvironment, entry: PathEntry | None) -> str | None:
    """Returns the tag that a file must keep until it is changed, if the request is made on that one state of it."""
    names_state = environ.get("HTTP_IF_MATCH", "*").strip() != "*" or "[" in environ.get("HTTP_IF", "")
    if names_state or "HTTP_IF_UNMODIFIED_SINCE" in environ or environ.get("HTTP_IF_NONE_MATCH", "").strip() == "*":
        return ABSENT if entry is None else entry.tag
    return None


def wanted_range(environ: WSGIEnvironment, entry: PathEntry) -> range | None:
    """Returns None for the whole file, which is also the answer to several ranges, or to one of another state."""
    found = re.fullmatch(r"bytes=([0-9]{0,20})-([0-9]{0,20})", environ.get("HTTP_RANGE", "").strip())
    is_same = environ.get("HTTP_IF_RANGE") in (None, etag_of(entry), http_date(entry.mtime_ns))
    if found is None or not is_same or not (found[1] or found[2]):
        return None
    first, last, size_bytes = found[1], found[2], entry.size_bytes
    if first and last and int(last) < int(first):
        return None
    start = int(first) if first else max(size_bytes - int(last), 0)
    if span := range(start, min(int(last) + 1, size_bytes) if first and last else size_bytes):
        return span
    if not size_bytes and not start:
        return None
    headers = [("Content-Range", f"bytes */{size_bytes}")]
    raise DAVError(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE, "The file ends before that.", add_headers=headers)


def _matches(tags: str, entry: PathEntry | None) -> bool:
    return entry is not None and any(each.strip().strip('"') in ("*", entry.tag) for each in tags.split(","))


def _is_newer(entry: PathEntry, date: str | None) -> bool:
    return (seconds := seconds_in(date)) is not None and entry.mtime_ns // 10**9 > seconds
