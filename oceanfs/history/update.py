"""What a writer publishes: a root before, and a root after."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

from oceanfs.blocks.names import Bguid, SealedRoot
from oceanfs.encoding.shapes import ADDED
from oceanfs.history.roster import Aguid, Roster
from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest, Signed


@dataclass(frozen=True, slots=True)
class CounterRange:
    """The updates of one incarnation of a writer whose counters are above `after`, up to `last`."""

    writer: DeviceId
    incarnation: int
    after: int
    last: int


@dataclass(frozen=True, slots=True)
class Update:
    """One writer's change to the volume, with the version vector of what it had seen."""

    DOMAIN: ClassVar[bytes] = b"update"
    FORMAT: ClassVar[int] = 2

    volume: Aguid
    writer: DeviceId
    previous: Digest | None
    """The writer's last update. A restored device repeats counters, and this keeps each of its branches in order."""
    seen: Vector
    before: SealedRoot
    after: SealedRoot
    time_ns: int
    drops_history: bool = False
    """Whether the version that applies this update becomes the oldest one kept."""
    guard: bytes = b""
    """These encrypted conditions must hold, or it aborts. Nobody shows or builds on such an update until it commits."""
    repeats: Digest | None = None
    """An abandoned or stranded update that this one redoes. Of it and its repeats, only the first to commit counts."""
    is_steady: bool = field(default=False, metadata=ADDED)
    """Whether it changes only files that keep being written, so that the state before it is soon of little use."""
    incarnation: int = field(default=0, metadata=ADDED)
    """A random number that the writer draws anew whenever it might repeat a counter, as after each start. 0 is none."""
    redoes: tuple[CounterRange, ...] = field(default=(), metadata=ADDED)
    """The updates whose work a repeat has, where that is known. Two holders may have joined them in different ways."""

    @property
    def roots(self) -> list[Bguid]:
        return [self.before.name, self.after.name]

    @property
    def signer(self) -> DeviceId:
        return self.writer

    @property
    def counter(self) -> int:
        return self.seen[self.writer] + (not self.guard)

    def is_ready(self, vector: Vector, is_applied: Callable[[Digest], bool]) -> bool:
        """Whether everything that its writer had seen is in the state described."""
        return vector.covers(self.seen) and (self.previous is None or is_applied(self.previous))


def work_of(update: Signed[Update]) -> Digest:
    return update.body.repeats or update.id


def is_from_writer(update: Signed[Update], volume: Aguid, roster: Roster) -> bool:
    return update.body.volume == volume and roster.may_write(update.body.writer) and update.is_authentic()
