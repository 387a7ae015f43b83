"""The request that follows long work, and the readings that it gets."""

from dataclasses import dataclass
from typing import Literal

from oceanfs.api.protocol import StreamingRequest

LongTask = Literal["sync", "pin", "fsck", "gc", "archive", "offload", "takeover", "adopt", "action"]


@dataclass(frozen=True, slots=True)
class TaskProgress:
    """How far a long task has come in its present stage."""

    stage: str
    unit: str = ""
    """One of bytes, blocks, files and versions, or empty if there is nothing to count."""
    done: int = 0
    total: int | None = None
    """This is None while the total is not known."""


class FollowProgress(StreamingRequest[None, TaskProgress]):
    """Sends readings of a long task's progress until the caller hangs up."""

    work: LongTask
    path: str | None
