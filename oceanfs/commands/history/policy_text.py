"""Parses and formats a retention policy as people write it: `all:1d hourly:30d daily:1y away:90d`."""

import re

from oceanfs.errors import OceanError
from oceanfs.history.policy import DAY_S, HOUR_S, MAX_TIERS, RetentionPolicy, Tier
from oceanfs.volume.amounts import TIME_UNITS, parse_duration_s

_STEPS_S = {"all": 0, "hourly": HOUR_S, "daily": DAY_S, "weekly": 7 * DAY_S, "monthly": 30 * DAY_S}
_UNITS_S = {"y": 365 * DAY_S, "d": DAY_S, "h": HOUR_S, "m": 60, "s": 1}
_LONGEST_S = 200 * 365 * DAY_S


def parse_policy(text: str) -> RetentionPolicy:
    words = _words(text)
    if words == ["default"]:
        return RetentionPolicy()
    tiers: dict[int, Tier] = {}
    away_s = RetentionPolicy().away_s
    for word in ["all:forever"] if words in (["forever"], ["all"]) else words:
        step, _, span = word.partition(":")
        if step == "away":
            away_s = _seconds(span, word)
            continue
        every_s = _STEPS_S[step] if step in _STEPS_S else _seconds(step, word)
        if every_s in tiers:
            raise OceanError(f"{step!r} is in that policy twice; give it once.")
        tiers[every_s] = Tier(every_s, None if span == "forever" else _seconds(span, word))
    if 0 not in tiers or len(tiers) > MAX_TIERS:
        raise OceanError(
            f"A policy says how long all versions are kept, and has at most {MAX_TIERS} tiers; write it as "
            f"{format_policy(RetentionPolicy())!r}."
        )
    return RetentionPolicy(tuple(tiers[every_s] for every_s in sorted(tiers)), away_s)


def format_policy(policy: RetentionPolicy) -> str:
    names = {every_s: name for name, every_s in _STEPS_S.items()}
    tiers = (f"{names.get(tier.every_s) or _span(tier.every_s)}:{_span(tier.for_s)}" for tier in policy.tiers)
    return " ".join([*tiers, f"away:{_span(policy.away_s)}"])


def _words(text: str) -> list[str]:
    """Splits a policy into one word for each tier, although a duration such as `1 day 12 hours` has spaces."""
    text = re.sub(r"\s*[:=]\s*", ":", text.strip().strip(" ,;").lower())
    text = re.sub(rf"(?<=[0-9])\s+(?=(?:{'|'.join(TIME_UNITS)})\b)", "", text)
    text = re.sub(r"(?<=[a-z])\s+(?:and\s+)?(?=[0-9][0-9.a-z]*(?![^\s,;]))", "", text)
    return re.split(r"(?:[\s;]|(?<![0-9]),|,(?![0-9]))+", text)


def _seconds(text: str, word: str) -> int:
    seconds = int(parse_duration_s(text) or 0)
    if not 0 < seconds <= _LONGEST_S:
        raise OceanError(
            f"{word!r} is not part of a policy; write one as {format_policy(RetentionPolicy())!r}, or give default or "
            "forever."
        )
    return seconds


def _span(seconds: int | None) -> str:
    if seconds is None:
        return "forever"
    return next(f"{seconds // unit_s}{unit}" for unit, unit_s in _UNITS_S.items() if seconds % unit_s == 0)
