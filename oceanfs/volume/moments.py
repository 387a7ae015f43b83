"""Parses dates and times as people and other programs write them. What has two readings is refused, never guessed."""

import re
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo

from oceanfs.volume.amounts import ambiguity_in, parse_duration_s

_SECOND_NS = 10**9
_MAX_TEXT = 100
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_CLOCK = re.compile(
    r"(?:^|(?<=[0-9])[t_]|,? (?:at )?)"
    r"(?:(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)?"
    r"|(?P<bare_hour>[0-9]{1,2})(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<utc>z|utc|gmt)\b)?"
    r"(?: ?(?P<sign>[+-])(?P<zone_hours>[0-9]{1,2}?)(?::?(?P<zone_minutes>[0-5][0-9]))??)??"
    r"(?= [a-z0-9]|$)"
)


class AmbiguousTime(ValueError):
    """A time has two readings. The message is a clause that gives them, and says what to write instead."""


def parse_moment_ns(text: str, now_ns: int, zone: tzinfo | None = None, *, at_end: bool = False) -> int | None:
    """Reads a time that has no zone in `zone`, or else as local, and a day with no time as the end of that day.

    With `at_end`, a minute or a second stands for its end too, and so includes all that is shown with that time.
    """
    words = " ".join(text.lower().split())
    try:
        return _moment_ns(words, now_ns, zone, at_end=at_end) if len(text) <= _MAX_TEXT else None
    except AmbiguousTime:
        raise
    except (ValueError, OverflowError, OSError):
        return None


def _moment_ns(text: str, now_ns: int, zone: tzinfo | None, *, at_end: bool) -> int | None:
    if text == "now":
        return now_ns
    if ago := re.fullmatch(r"(.+?)[ _-]?ago", text):
        if (ago_s := parse_duration_s(ago[1])) is None and (doubt := ambiguity_in(ago[1])):
            raise AmbiguousTime(f"{doubt}; write it as 90m-ago")
        return None if ago_s is None else now_ns - int(ago_s * _SECOND_NS)
    if re.fullmatch(r"[0-9]{10}", text):  # as `date +%s` prints
        return int(text) * _SECOND_NS
    if re.fullmatch(r"[0-9]{8}t[0-9]{4,6}(z|[+-][0-9]{2,4})?", text):
        moment = datetime.fromisoformat(text.upper())
        return _exact_ns(moment.replace(tzinfo=moment.tzinfo or zone))
    today, clock = datetime.fromtimestamp(now_ns // _SECOND_NS, zone).date(), _CLOCK.search(text)
    if clock is None:
        return _exact_ns(datetime.combine(_day(text, today) + timedelta(days=1), time(), zone)) - 1
    before, after = text[: clock.start()], text[clock.end() :]
    if (named := re.match(r" ([a-z]{2,4}t)\b", after)) and named[1] not in ("sat", "oct", "sept", "last"):
        name = named[1].upper()
        raise AmbiguousTime(f"a name such as {name} is given to several time zones; write an offset, as +01:00")
    day = _day((before + after).strip() or "today", today)
    rest_ns = (1 if clock["second"] else 60) * _SECOND_NS - 1 if at_end and not clock["fraction"] else 0
    return _exact_ns(datetime.combine(day, _time(clock), _zone(clock) or zone)) + rest_ns


def _time(clock: re.Match[str]) -> time:
    hour = int(clock["hour"] or clock["bare_hour"])
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (clock["half"] == "p")
    microsecond = int((clock["fraction"] or "").ljust(6, "0")[:6])
    return time(hour, int(clock["minute"] or 0), int(clock["second"] or 0), microsecond)


def _zone(clock: re.Match[str]) -> tzinfo | None:
    if not clock["sign"]:
        return UTC if clock["utc"] else None
    offset = timedelta(hours=int(clock["zone_hours"]), minutes=int(clock["zone_minutes"] or 0))
    return timezone(-offset if clock["sign"] == "-" else offset)


def _day(text: str, today: date) -> date:
    if text in ("today", "yesterday"):
        return today - timedelta(days=text == "yesterday")
    if (weekday := _place_in(_WEEKDAYS, re.sub("^last[ -]", "", text))) is not None:
        return today - timedelta(days=(today.isoweekday() - weekday) % 7 or 7)
    if re.fullmatch(r"[0-9]{8}|[0-9]{4}-w[0-9]{2}-[0-9]", text):
        return date.fromisoformat(text.upper())
    if not re.fullmatch(r"[a-z0-9][a-z0-9 ,./_-]*", text):
        raise ValueError
    words = re.findall(r"[a-z]+|[0-9]+", re.sub(r"(?<=[0-9])(st|nd|rd|th)\b( of\b)?", "", text))
    weekday = _place_in(_WEEKDAYS, words[0])
    day = _calendar_day(words[weekday is not None :], today)
    if weekday not in (None, day.isoweekday()):
        raise AmbiguousTime(f"{day} is a {_WEEKDAYS.split()[day.weekday()].title()}; correct the date, or the day")
    return day


def _calendar_day(words: list[str], today: date) -> date:
    numbers, names = [word for word in words if word.isdigit()], [word for word in words if not word.isdigit()]
    years, rest = [int(each) for each in numbers if len(each) == 4], [int(each) for each in numbers if len(each) <= 2]
    month = _place_in(_MONTHS, names[0]) if len(names) == 1 else None
    if len(years) + len(rest) + (month is not None) != len(words) or len(years) > 1:
        raise ValueError
    if len(words) == 3 and not years:
        raise AmbiguousTime("with a year of two digits, the order is not clear; write the year in full, as 2026-12-21")
    if month is not None:
        (day,) = rest
        return date(years[0] if years else today.year - ((month, day) > (today.month, today.day)), month, day)
    (year,), (first, second) = years, rest
    if len(words[1]) == 4:
        raise ValueError
    if len(words[0]) == 4 or second > 12:
        return date(year, first, second)
    if first > 12 or first == second:
        return date(year, second, first)
    one, other = date(year, second, first), date(year, first, second)
    raise AmbiguousTime(f"it may be {_in_words(one)} or {_in_words(other)}; write {one} or {other}")


def _place_in(names: str, word: str) -> int | None:
    """Returns a word's place among the names, counting from 1. Its first three letters are enough."""
    return next((place for place, name in enumerate(names.split(), 1) if len(word) > 2 and name.startswith(word)), None)


def _in_words(day: date) -> str:
    return f"{day.day} {_MONTHS.split()[day.month - 1].title()}"


def _exact_ns(moment: datetime) -> int:
    return int(moment.replace(microsecond=0).timestamp()) * _SECOND_NS + moment.microsecond * 1000
