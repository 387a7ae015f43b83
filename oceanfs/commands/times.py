"""Puts times in the form that results carry."""

from oceanfs.volume.when import datetime_naming


def local_time(time_ns: int) -> str:
    """Formats a time, rounded up so that as a WHEN it names this state and not the one before."""
    return datetime_naming(time_ns).astimezone().isoformat("T", "microseconds")
