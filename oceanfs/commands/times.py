"""Puts times in the form that results carry."""

from datetime import datetime


def local_time(time_ns: int) -> str:
    """Formats a time, rounded up so that as a WHEN it names this state and not the one before."""
    seconds, microseconds = divmod(-(-time_ns // 1000), 10**6)
    return datetime.fromtimestamp(seconds).astimezone().replace(microsecond=microseconds).isoformat("T", "microseconds")
