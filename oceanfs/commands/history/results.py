"""Puts changes and times in the form that results carry."""

import os
from datetime import datetime

from oceanfs.api.history import Change
from oceanfs.volume.describe import PathChange

PAGE_S = 0.1
"""How long the daemon works on one page of an answer."""


def as_change(change: PathChange) -> Change:
    old_path = None if change.old_path is None else os.fsdecode(change.old_path)
    return Change(change.verb, os.fsdecode(change.path) or ".", old_path, change.merged)


def local_time(time_ns: int) -> str:
    """Formats a time, rounded up so that as a WHEN it names this state and not the one before."""
    seconds, microseconds = divmod(-(-time_ns // 1000), 10**6)
    return datetime.fromtimestamp(seconds).astimezone().replace(microsecond=microseconds).isoformat("T", "microseconds")
