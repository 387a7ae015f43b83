"""Counts what an import did, or would do."""

import enum
import os
from collections import Counter
from dataclasses import dataclass, field

from oceanfs.api.files import Imported, ImportedPath, Skipped

MAX_LISTED = 10_000
"""How many paths are listed for each action. The rest are only counted."""


class ImportAction(enum.StrEnum):
    """What an import does with one path."""

    ADDED = "added"
    IGNORED = "ignored"
    UNCHANGED = "unchanged"
    REPLACED = "replaced"
    NEWER = "newer"
    """The import is newer, so what was there has become a conflict copy."""
    OLDER = "older"
    """The import is not newer, so it has become a conflict copy."""


@dataclass(slots=True)
class ImportReport:
    """The running totals of an import."""

    lists_added: bool
    entries: int = 0
    size_bytes: int = 0
    skipped: list[Skipped] = field(default_factory=list)
    counts: Counter[ImportAction] = field(default_factory=Counter)
    outcomes: list[ImportedPath] = field(default_factory=list)

    def note(self, action: ImportAction, path: bytes, copy: bytes | None = None) -> None:
        self.counts[action] += 1
        is_news = action is not ImportAction.UNCHANGED and (self.lists_added or action is not ImportAction.ADDED)
        if is_news and self.counts[action] <= MAX_LISTED:
            self.outcomes.append(ImportedPath(os.fsdecode(path), action.value, os.fsdecode(copy) if copy else None))

    def result(self) -> Imported:
        counts = self.counts
        copied = self.entries, self.size_bytes, tuple(self.skipped), counts[ImportAction.IGNORED]
        unchanged, replaced = counts[ImportAction.UNCHANGED], counts[ImportAction.REPLACED]
        conflicts = counts[ImportAction.NEWER] + counts[ImportAction.OLDER]
        return Imported(*copied, unchanged, replaced, conflicts, tuple(self.outcomes))
