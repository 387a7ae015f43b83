"""Puts changes in the form that results carry."""

import os

from oceanfs.api.history import Change
from oceanfs.volume.describe import PathChange

PAGE_S = 0.1
"""How long the daemon works on one page of an answer."""


def as_change(change: PathChange) -> Change:
    old_path = None if change.old_path is None else os.fsdecode(change.old_path)
    return Change(change.verb, os.fsdecode(change.path) or ".", old_path, change.merged)
