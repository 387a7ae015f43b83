"""How far long work has come."""

from dataclasses import dataclass
from typing import Literal

from oceanfs.api.protocol import StreamingRequest

LongTask = Literal["sync", "pin", "fsck", "gc", "archive", "offload", "takeover"]


@dataclass(frozen=True, slots=True)
class TaskProgress:
    stage: str
    unit: str = ""
    """bytes, blocks or versions. Empty if there is nothing to count."""
    done: int = 0
    total: int | None = None
    """None while it is not known."""


class FollowProgress(StreamingRequest[None, TaskProgress]):
    """Sends readings of a long task's progress until the caller hangs up."""

    work: LongTask
    path: str | None
