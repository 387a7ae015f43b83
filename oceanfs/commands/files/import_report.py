"""What an import did, or would do."""

import enum
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from oceanfs.commands.files.host_tree import Skipped

MAX_LISTED = 10_000
"""Of each action. The rest are only counted."""


class Action(enum.StrEnum):
    ADDED = "added"
    IGNORED = "ignored"
    UNCHANGED = "unchanged"
    REPLACED = "replaced"
    NEWER = "newer"
    """What was there has become a conflict copy."""
    OLDER = "older"
    """What was imported has become one."""


class Outcome(NamedTuple):
    action: Action
    path: bytes
    copy: bytes | None


@dataclass(slots=True)
class Imported:
    lists_added: bool
    entries: int = 0
    size_bytes: int = 0
    skipped: list[Skipped] = field(default_factory=list)
    counts: Counter[Action] = field(default_factory=Counter)
    outcomes: list[Outcome] = field(default_factory=list)

    def note(self, action: Action, path: bytes, copy: bytes | None = None) -> None:
        self.counts[action] += 1
        is_news = action is not Action.UNCHANGED and (self.lists_added or action is not Action.ADDED)
        if is_news and self.counts[action] <= MAX_LISTED:
            self.outcomes.append(Outcome(action, path, copy))
