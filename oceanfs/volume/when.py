"""Parses a WHEN, which names a past state on the command line and under `.snapshots`."""

import os
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime

from oceanfs.errors import OceanError
from oceanfs.volume.amounts import parse_duration_s as parse_duration_s
from oceanfs.volume.inode import MAX_NAME_BYTES
from oceanfs.volume.moments import AmbiguousTime, parse_moment_ns

_DAY = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"


class BadWhen(OceanError):
    """A WHEN is malformed, or names no state."""


@dataclass(frozen=True, slots=True)
class VersionNumber:
    """A version, by its number."""

    number: int


@dataclass(frozen=True, slots=True)
class VguidPrefix:
    """A version, by the first hex digits of its VGUID."""

    digits: str


@dataclass(frozen=True, slots=True)
class Moment:
    """The state at a point in time."""

    time_ns: int


@dataclass(frozen=True, slots=True)
class SnapshotName:
    """A snapshot, or a side of a merge, by its name."""

    name: bytes


When = VersionNumber | VguidPrefix | Moment | SnapshotName


def parse_when(text: str, now_ns: int) -> When:
    if re.fullmatch(r"[0-9a-fA-F]{12,64}", text):
        return VguidPrefix(text.lower())
    if re.fullmatch(r"[0-9]{1,11}", text):
        return VersionNumber(int(text))
    if text.startswith("@"):
        return Moment(_moment_ns(text[1:], now_ns))
    return SnapshotName(os.fsencode(text))


def check_snapshot_name(text: str) -> bytes:
    name = os.fsencode(text)
    if text.startswith("@") or not isinstance(parse_when(text, 0), SnapshotName):
        raise BadWhen(f"{text!r} would read as a version or a time; choose a name such as before-upgrade.")
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name or len(name) > MAX_NAME_BYTES:
        raise BadWhen(f"{text!r} cannot be a directory's name; use at most {MAX_NAME_BYTES} bytes and no '/'.")
    return name


def no_such_snapshot(text: str) -> BadWhen:
    advice = "see `oceanfs-ctl snapshot list`"
    if day := re.match(_DAY, text):
        advice = f"for a time, write {'@' + text!r}" if _is_day(day[0]) else f"nor does the calendar have {day[0]}"
    elif parse_duration_s(amount := re.sub(r"(?i)^last ", "1 ", text)) is not None:
        advice = f"for a time, write {'@' + amount.replace(' ', '') + '-ago'!r}"
    elif text.startswith("merge-"):
        advice = "for the sides of merges that are still kept, see `oceanfs-ctl conflicts --merged`"
    return BadWhen(f"There is no snapshot named {text!r}; {advice}.")


def _is_day(text: str) -> bool:
    try:
        return bool(date.fromisoformat(text))
    except ValueError:
        return False


def _moment_ns(text: str, now_ns: int) -> int:
    try:
        if (time_ns := parse_moment_ns(text, now_ns)) is not None:
            return time_ns
    except AmbiguousTime as doubt:
        raise BadWhen(f"{'@' + text!r} is ambiguous: {doubt}.") from None
    cause = f", since the calendar has no {day[0]}" if (day := re.match(_DAY, text)) and not _is_day(day[0]) else ""
    raise BadWhen(
        f"{'@' + text!r} is not a time{cause}; write it as @2026-12-21, @2026-12-21T14:30, @yesterday or @2h-ago."
    )


def datetime_naming(time_ns: int) -> datetime:
    """Returns a time in UTC, rounded up so that as a WHEN it names the state then and not the one before."""
    seconds, microseconds = divmod(-(-time_ns // 1000), 10**6)
    return datetime.fromtimestamp(seconds, UTC).replace(microsecond=microseconds)


def moment_text(time_ns: int) -> str:
    """Returns the WHEN of a time."""
    return "@" + datetime_naming(time_ns).isoformat("T", "microseconds")
