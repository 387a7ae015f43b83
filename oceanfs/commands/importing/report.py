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
    NARROWED = "narrowed"
    """The content was there already. Of two attributes that could not both be kept, the stricter stays."""
    MERGED = "merged"
    """The path is a git repository, and has been merged with the one that was there."""
    DIVERGED = "diverged"
    """The same, and the repository is now listed as a conflict."""
    REPLACED = "replaced"
    NEWER = "newer"
    """The import is newer, so what was there has become a conflict copy."""
    OLDER = "older"
    """The import has become a conflict copy, since it is not newer or may not take the name."""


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
        unchanged, replaced = (
            counts[ImportAction.UNCHANGED],
            counts[ImportAction.REPLACED],
        )
        conflicts = counts[ImportAction.NEWER] + counts[ImportAction.OLDER] + counts[ImportAction.DIVERGED]
        return Imported(*copied, unchanged, replaced, conflicts, tuple(self.outcomes))
