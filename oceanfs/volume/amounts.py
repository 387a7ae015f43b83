"""Parses sizes, rates and durations as people write them. Each parser returns None for what it cannot be sure of."""

import re

_DAY_S = 86_400
_SECONDS = {
    name: seconds
    for seconds, names in (
        (0.001, "ms msec msecs millisecond milliseconds"),
        (1, "s sec secs second seconds"),
        (60, "m min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
        (_DAY_S, "d day days"),
        (7 * _DAY_S, "w wk wks week weeks"),
        (30 * _DAY_S, "mo month months"),
        (365 * _DAY_S, "y yr yrs year years"),
    )
    for name in names.split()
}
TIME_UNITS = tuple(_SECONDS)

_MAX_TEXT = 100
_NUMBER = r"(?:[0-9]+(?:[.,_' ][0-9]+)*|\.[0-9]+)"
_PREFIX = r"(?:(?P<prefix>k|m|g|t|p)i?|(?P<word>ki(?:lo|bi)|me(?:ga|bi)|gi(?:ga|bi)|te(?:ra|bi)|pe(?:ta|bi)))?"
_A_SECOND = r"(?: ?/ ?| per | a )(?:s|sec|second)"


def parse_number(text: str) -> float | None:
    """Reads a comma as a decimal point or a thousands separator, where only one of the two is possible."""
    text = _plain(text)
    if re.fullmatch(r"[1-9][0-9]{0,2}(?:(?:[_' ][0-9]{3})+|(?:,[0-9]{3}){2,}|,[0-9]{3}(?=\.))(?:\.[0-9]+)?", text):
        text = re.sub("[,_' ]", "", text)
    elif ambiguity_in(text) is None:
        text = text.replace(",", ".")
    return float(text) if re.fullmatch(r"[0-9]{1,15}(?:\.[0-9]{1,9})?|\.[0-9]{1,9}", text) else None


def parse_size_bytes(text: str) -> int | None:
    """Reads K, M, G and T as powers of 1024 however they are spelled, as `du` does."""
    return _scaled(re.fullmatch(rf"({_NUMBER}) ?{_PREFIX}(?:b|bytes?)?", _plain(text).lower()), 1024)


def parse_rate_bytes_per_s(text: str) -> int | None:
    """Reads bytes or bits a second. Prefixes of bits are powers of 1000, as network links are sold."""
    text = _plain(text)
    if ambiguity_in(text) is not None:
        return None
    if (size := re.sub(rf"(?i:{_A_SECOND})$|(?<=B)ps$", "", text)) and parse_size_bytes(size) is not None:
        return parse_size_bytes(size)
    bits = _scaled(re.fullmatch(rf"({_NUMBER}) ?{_PREFIX}(?:bps|bits?(?:{_A_SECOND})?)", text.lower()), 1000)
    return None if bits is None else -(-bits // 8)


def parse_duration_s(text: str) -> float | None:
    """Reads a month as 30 days, and a year as 365. A number needs its unit."""
    text = re.sub(r"^an? ", "1", _plain(text).lower())
    if clock := re.fullmatch(r"([0-9]{1,4}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)", text):
        text = "{}h{}m{}s".format(*clock.groups())
    elif iso := re.fullmatch(r"p([0-9.ymwd]*)(?:t([0-9.hms]+))?", text):
        text = iso[1].replace("m", "mo") + (iso[2] or "")
    parts = re.findall(rf"({_NUMBER})[ -]?([a-z]+)(?:(?:,? and |, ?|[ -]?)(?=[0-9])|$)|(.)", text)
    numbers, units = [parse_number(part[0]) for part in parts], [_SECONDS.get(part[1], 0) for part in parts]
    if not parts or None in numbers or 0 in units or units != sorted(set(units), reverse=True):
        return None
    return sum((number or 0) * unit for number, unit in zip(numbers, units, strict=True))


def ambiguity_in(text: str) -> str | None:
    """Returns a clause that says why an amount has two readings, or None if it has one."""
    text = _plain(text)
    if found := re.search(r"(?<![0-9,.])([1-9][0-9]{0,2}),([0-9]{3})(?![0-9,.])", text):
        return f"{found[0]} may be {found[1]}{found[2]} or {float(f'{found[1]}.{found[2]}'):g}"
    if re.search(r"[0-9] ?[KkMmGg]b ?/", text):
        return "a small b may be bits or bytes, so write MB/s or Mbit/s"
    if re.fullmatch(r"[0-9]{1,2}:[0-9]{2}", text):
        return f"{text} may be hours and minutes, or minutes and seconds"
    return None


def _plain(text: str) -> str:
    return " ".join(text.split()) if len(text) <= _MAX_TEXT else ""


def _scaled(found: re.Match[str] | None, base: int) -> int | None:
    if found is None or (number := parse_number(found[1])) is None:
        return None
    return int(number * base ** " kmgtp".index((found["prefix"] or found["word"] or " ")[0]))
