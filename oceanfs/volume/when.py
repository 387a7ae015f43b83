"""The ways to name a past state, on the command line and under `.snapshots`."""

import os
import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

from oceanfs.errors import OceanError
from oceanfs.volume.inode import MAX_NAME_BYTES

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_SECOND_NS = 10**9


class BadWhen(OceanError):
    pass


@dataclass(frozen=True, slots=True)
class Number:
    number: int


@dataclass(frozen=True, slots=True)
class VguidPrefix:
    digits: str


@dataclass(frozen=True, slots=True)
class Moment:
    time_ns: int


@dataclass(frozen=True, slots=True)
class Name:
    name: bytes


When = Number | VguidPrefix | Moment | Name


def parse_when(text: str, now_ns: int) -> When:
    if re.fullmatch(r"[0-9a-fA-F]{12,64}", text):
        return VguidPrefix(text.lower())
    if re.fullmatch(r"[0-9]{1,11}", text):
        return Number(int(text))
    if text.startswith("@"):
        return Moment(_moment_ns(text[1:], now_ns))
    return Name(os.fsencode(text))


def check_snapshot_name(text: str) -> bytes:
    name = os.fsencode(text)
    if text.startswith("@") or not isinstance(parse_when(text, 0), Name):
        raise BadWhen(f"{text!r} would read as a version or a time; choose a name such as before-upgrade.")
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name or len(name) > MAX_NAME_BYTES:
        raise BadWhen(f"{text!r} cannot be a directory's name; use at most {MAX_NAME_BYTES} bytes and no '/'.")
    return name


def parse_duration_s(text: str) -> float | None:
    found = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]{1,9})?) ?(s|m|min|h|d|w)", text.strip().lower())
    return None if found is None else float(found[1]) * _SECONDS[found[2]]


def _moment_ns(text: str, now_ns: int) -> int:
    if text.endswith("-ago") and (ago_s := parse_duration_s(text.removesuffix("-ago"))) is not None:
        return now_ns - int(ago_s * _SECOND_NS)
    if text == "now":
        return now_ns
    try:
        if text in ("today", "yesterday"):
            return _end_of_day_ns(date.fromtimestamp(now_ns // _SECOND_NS) - timedelta(days=text == "yesterday"))
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            return _end_of_day_ns(date.fromisoformat(text))
        if re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d", text):
            return _exact_ns(datetime.fromisoformat(text))
    except (ValueError, OverflowError, OSError):
        pass
    raise BadWhen(f"{'@' + text!r} is not a time; write it as @2026-12-21, @2026-12-21T14:30, @yesterday or @2h-ago.")


def _end_of_day_ns(day: date) -> int:
    return _exact_ns(datetime.combine(day + timedelta(days=1), time())) - 1


def _exact_ns(moment: datetime) -> int:
    return int(moment.replace(microsecond=0).timestamp()) * _SECOND_NS + moment.microsecond * 1000
