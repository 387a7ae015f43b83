"""How far long work has come."""

import enum
from dataclasses import dataclass


class LongTask(enum.StrEnum):
    SYNC = "sync"
    PIN = "pin"
    FSCK = "fsck"
    GC = "gc"
    ARCHIVE = "archive"
    OFFLOAD = "offload"
    TAKEOVER = "takeover"


@dataclass(frozen=True, slots=True)
class Progress:
    stage: str
    unit: str = ""
    """bytes, blocks or versions. Empty if there is nothing to count."""
    done: int = 0
    total: int | None = None
    """None while it is not known."""
