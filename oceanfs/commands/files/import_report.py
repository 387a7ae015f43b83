"""What an import did, or would do."""

import enum
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from oceanfs.commands.files.host_tree import SkippedPath

MAX_LISTED = 10_000
"""Of each action. The rest are only counted."""


class ImportAction(enum.StrEnum):
    ADDED = "added"
    IGNORED = "ignored"
    UNCHANGED = "unchanged"
    REPLACED = "replaced"
    NEWER = "newer"
    """What was there has become a conflict copy."""
    OLDER = "older"
    """What was imported has become one."""


class PathOutcome(NamedTuple):
    action: ImportAction
    path: bytes
    copy: bytes | None


@dataclass(slots=True)
class ImportReport:
    lists_added: bool
    entries: int = 0
    size_bytes: int = 0
    skipped: list[SkippedPath] = field(default_factory=list)
    counts: Counter[ImportAction] = field(default_factory=Counter)
    outcomes: list[PathOutcome] = field(default_factory=list)

    def note(self, action: ImportAction, path: bytes, copy: bytes | None = None) -> None:
        self.counts[action] += 1
        is_news = action is not ImportAction.UNCHANGED and (self.lists_added or action is not ImportAction.ADDED)
        if is_news and self.counts[action] <= MAX_LISTED:
            self.outcomes.append(PathOutcome(action, path, copy))
