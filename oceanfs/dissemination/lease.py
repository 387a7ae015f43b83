"""What a child asks of its parent, and the parent's account of it."""

import math
from dataclasses import dataclass

from oceanfs.encoding.shapes import Malformed

LEASE_BYTES, LEASE_S = 16 << 20, 60
MAX_SUBTREES = 64
MAX_PUSH_BYTES = 256 << 10
"""At most this much of blocks is pushed with one commit. The child asks for the rest."""
LAG_S = 2.0
"""A child that has not acknowledged a commit in this time is not reading."""
BURST_S = 0.5


@dataclass(frozen=True, slots=True)
class LeaseTerms:
    """What a child asks its parent to send, how much, and for how long."""

    full: bool = True
    """Whether new blocks come with each commit. If not, only its header and certificate do: an invalidation."""
    subtrees: tuple[int, ...] = ()
    """If any inodes are listed, a commit that touches none of their subtrees may wait for the next heartbeat."""
    size_bytes: int = LEASE_BYTES
    duration_s: int = LEASE_S

    def __post_init__(self) -> None:
        if len(self.subtrees) > MAX_SUBTREES or self.size_bytes > LEASE_BYTES or not 0 < self.duration_s <= LEASE_S:
            raise Malformed("A lease asks for more than any parent gives.")

    @property
    def can_feed_others(self) -> bool:
        return self.full and not self.subtrees


@dataclass(slots=True)
class Lease:
    """A parent's record of one child's lease."""

    number: int
    terms: LeaseTerms
    until_s: float
    left_bytes: int
    is_frozen: bool = False
    """The child has said that none of its descendants takes itself to be rooted."""
    awaited: tuple[int, float] | None = None
    """A version that the child has not acknowledged, and when it was sent."""

    def note_sent(self, version: int, now_s: float) -> None:
        self.awaited = self.awaited or (version, now_s)

    def note_acknowledged(self, version: int) -> None:
        if self.awaited is not None and version >= self.awaited[0]:
            self.awaited = None

    def is_lagging(self, now_s: float) -> bool:
        return self.awaited is not None and now_s - self.awaited[1] >= LAG_S


class PushBudget:
    """Limits how fast a parent pushes blocks to all its children together. Beyond that they get invalidations."""

    def __init__(self, bytes_per_s: float) -> None:
        self.bytes_per_s, self._paid_until_s = bytes_per_s, -math.inf

    def configure(self, bytes_per_s: float) -> None:
        """Forgives what was owed at another rate."""
        if bytes_per_s != self.bytes_per_s:
            self.bytes_per_s, self._paid_until_s = bytes_per_s, -math.inf

    def allows(self, lease: Lease, now_s: float) -> bool:
        """Whether this child gets full updates at present."""
        has_credit = lease.left_bytes > 0 and self._paid_until_s <= now_s + BURST_S
        return lease.terms.full and has_credit and not lease.is_lagging(now_s)

    def spend(self, lease: Lease, size_bytes: int, now_s: float) -> None:
        lease.left_bytes -= size_bytes
        self._paid_until_s = max(self._paid_until_s, now_s) + size_bytes / self.bytes_per_s
