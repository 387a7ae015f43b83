"""What a reader asks for: which versions will do, and what to do about data that is not here."""

import enum
import re
from dataclasses import dataclass

from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.errors import Invalid


class Missing(enum.StrEnum):
    """What a read does about data that is not on this device."""

    WAIT = "wait"
    FAIL = "fail"
    PARTIAL = "partial"
    PARTIAL_AND_FETCH = "partial_and_fetch"


def whole(value: int, name: str, most: int = MAX_INTEGER) -> int:
    if type(value) is not int or not 0 <= value <= most:
        raise Invalid(f"{value!r} cannot be used as {name}; give a whole number from 0 to {most}.")
    return value


def duration(value_s: float, name: str) -> float:
    if type(value_s) not in (int, float) or not value_s >= 0:
        raise Invalid(f"{value_s!r} cannot be used as {name}; give a number of seconds, 0 or more.")
    return value_s


@dataclass(frozen=True, slots=True, kw_only=True)
class Where:
    """Selects the versions that meet all of these. Bounds are inclusive, and times are as `time.time_ns` gives them."""

    vguid: str | None = None
    min_number: int | None = None
    max_number: int | None = None
    min_time_ns: int | None = None
    max_time_ns: int | None = None
    max_staleness_s: float | None = None
    """The version was the newest at some moment this recent."""
    current_at_ns: int | None = None
    """The version was the newest at this moment."""
    kept_until_ns: int | None = None
    """The version does not expire before this moment. One that has expired already never qualifies."""

    def __post_init__(self) -> None:
        for name in ("min_number", "max_number", "min_time_ns", "max_time_ns", "current_at_ns", "kept_until_ns"):
            if (value := getattr(self, name)) is not None:
                whole(value, name)
        if self.max_staleness_s is not None:
            duration(self.max_staleness_s, "max_staleness_s")
        if self.vguid is not None and not (type(self.vguid) is str and re.fullmatch("[0-9a-f]{64}", self.vguid)):
            raise Invalid(f"{self.vguid!r} is not a VGUID; give all 64 of its digits, in lower case.")
