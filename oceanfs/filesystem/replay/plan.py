"""Turns the difference between two trees into operations, in an order in which one program could have made them.

A name must be free before it is taken, a directory must be in its place before anything enters it, and it must be empty
before it is removed. Where those rules form a circle, as when two names are swapped, one inode goes by way of a
temporary name. Moves come first, since open paths wait for them. New trees are made one level at a time, so that a
recursive watcher can keep up.
"""

import enum
import stat
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, count
from typing import NamedTuple, Self

from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino, Link

TEMPORARY_PREFIX = b".oceanfs-replay-"
_temporary_numbers = count(1)


class ReplayAction(enum.Enum):
    """What a step does."""

    CREATE = enum.auto()
    LINK = enum.auto()
    """Gives an inode a further name."""
    MOVE = enum.auto()
    REMOVE = enum.auto()
    WRITE = enum.auto()
    TOUCH = enum.auto()
    """Changes attributes."""
    RECOUNT = enum.auto()
    """Changes the link count, which only a watcher of the inode itself is told of."""


EDITS = (ReplayAction.WRITE, ReplayAction.TOUCH, ReplayAction.RECOUNT)
"""The actions that change no name."""


class Step(NamedTuple):
    """One operation. It empties the name `source` and fills the name `target`; an edit has neither."""

    action: ReplayAction
    ino: Ino | None
    """None if any inode of this kind will do."""
    kind: int
    source: Link | None = None
    target: Link | None = None
    replaced: "Step | None" = None
    """The removal that a move makes by taking its target."""


class RemoteChange(NamedTuple):
    """The part of an `InodeChange` that a watcher could notice. Many are queued, so it is kept small."""

    ino: Ino
    kind: int
    unlinked: tuple[Link, ...] = ()
    linked: tuple[Link, ...] = ()
    is_new: bool = False
    is_save: bool = False
    """Whether a program made this new file to take the place of another."""
    edits: tuple[ReplayAction, ...] = ()

    @classmethod
    def of(cls, change: InodeChange) -> Self | None:
        old, new, unlinked, linked = change.old, change.new, tuple(change.unlinked), tuple(change.linked)
        if old is None or new is None:
            inode = old or new
            assert inode is not None
            return cls(change.ino, stat.S_IFMT(inode.mode), unlinked, linked, old is None, bool(inode.lineage))
        # Reading never moves atime, so a new one means that a program set the times.
        is_stamped, edits = old.atime_ns != new.atime_ns, []
        if new.is_file and (change.content_changed or (old.mtime_ns != new.mtime_ns and not is_stamped)):
            edits.append(ReplayAction.WRITE)
        if is_stamped or change.xattrs or (old.mode, old.uid, old.gid) != (new.mode, new.uid, new.gid):
            edits.append(ReplayAction.TOUCH)
        elif len(unlinked) != len(linked):
            edits.append(ReplayAction.RECOUNT)
        if not (edits or unlinked or linked):
            return None
        return cls(change.ino, stat.S_IFMT(new.mode), unlinked, linked, edits=tuple(edits))

    @property
    def moved_from(self) -> tuple[Link, ...]:
        return self.unlinked[: len(self.linked)]


def temporary_link(directory: Ino) -> Link:
    return Link(directory, b"%s%d" % (TEMPORARY_PREFIX, next(_temporary_numbers)))


@dataclass(eq=False, slots=True)
class _PlannedStep:
    step: Step
    is_save: bool = False
    is_done: bool = False


class _Visit(NamedTuple):
    job: _PlannedStep
    needs: Iterator[_PlannedStep]
    is_in_the_way: bool
    """Whether the job was reached because it holds a name that another wants."""


class ReplayPlan:
    """The steps for one set of changes. Add them all, and then read `steps`."""

    def __init__(self, parent_of: Callable[[Ino], Ino | None], heir_of: Callable[[Ino], Ino]) -> None:
        """`parent_of` gives a directory's parent after the changes, and `heir_of` what a merge folded an inode into."""
        self._parent_of, self._heir_of = parent_of, heir_of
        self._moves: list[_PlannedStep] = []
        self._leaving: dict[Link, _PlannedStep] = {}
        self._departures: defaultdict[Ino, list[_PlannedStep]] = defaultdict(list)
        self._creations: defaultdict[Ino, list[_PlannedStep]] = defaultdict(list)
        """This and `_departures` are by directory."""
        self._placing: dict[Ino, _PlannedStep] = {}
        """For each directory that is made or moved, the job that does it."""
        self._new_directories: set[Ino] = set()
        self._edits: list[Step] = []

    def add(self, change: RemoteChange) -> None:
        ino, kind, unlinked, linked = change[:4]
        for place in range(max(len(unlinked), len(linked))):
            source = unlinked[place] if place < len(unlinked) else None
            target = linked[place] if place < len(linked) else None
            if target is None:
                job = _PlannedStep(Step(ReplayAction.REMOVE, ino, kind, source))
            elif source is None:
                action = ReplayAction.CREATE if change.is_new and not place else ReplayAction.LINK
                job = _PlannedStep(Step(action, ino, kind, None, target), change.is_save)
                self._creations[target.parent].append(job)
            else:
                self._moves.append(job := _PlannedStep(Step(ReplayAction.MOVE, ino, kind, source, target)))
            if source is not None:
                self._leaving[source] = job
                self._departures[source.parent].append(job)
            if target is not None and kind == stat.S_IFDIR:
                self._placing[ino] = job
        if change.is_new and kind == stat.S_IFDIR:
            self._new_directories.add(ino)
        self._edits += [Step(action, ino, kind) for action in change.edits]

    def steps(self) -> Iterator[Step]:
        shallow = [parent for parent in self._creations if parent not in self._new_directories]
        first = (job for parent in shallow for job in self._creations[parent])
        for job in chain(self._moves, first, self._leaving.values()):
            yield from self._with_needs(job)
        yield from self._edits
        parents = deque(shallow)
        while parents:
            for job in self._creations.pop(parents.popleft(), ()):
                yield from self._with_needs(job)
                if job.step.ino in self._new_directories:
                    parents.append(job.step.ino)

    def _with_needs(self, wanted: _PlannedStep) -> Iterator[Step]:
        """Yields a job's steps after those of all that it needs. A chain of renames can be too long for recursion."""
        if wanted.is_done:
            return
        visits, open_jobs = [_Visit(wanted, self._needs(wanted), False)], {wanted}
        while visits:
            job, needs, _ = visits[-1]
            if (need := next(needs, None)) is None:
                open_jobs.remove(visits.pop().job)
                yield from self._finish(job)
            elif not need.is_done:
                visit = _Visit(need, self._needs(need), need is self._occupant(job))
                if need not in open_jobs:
                    visits.append(visit)
                    open_jobs.add(need)
                elif (blocker := _break_circle(visits, visit, open_jobs)) is not None:
                    yield self._move_aside(blocker)

    def _needs(self, job: _PlannedStep) -> Iterator[_PlannedStep]:
        step = job.step
        if step.target is None:
            yield from self._departures.get(step.ino, ()) if step.ino else ()
            return
        above: Ino | None = step.target.parent
        while step.kind == stat.S_IFDIR and above is not None and above not in self._placing:
            above = self._parent_of(above)  # or a directory could be moved into itself
        if above is not None and above in self._placing:
            yield self._placing[above]
        if (occupant := self._occupant(job)) and not (self._replaces(job, occupant) or self._absorbs(job, occupant)):
            yield occupant

    def _occupant(self, job: _PlannedStep) -> _PlannedStep | None:
        """Returns the job that has still to empty this one's target."""
        occupant = job.step.target and self._leaving.get(job.step.target)
        return occupant if occupant and not occupant.is_done and occupant.step.source == job.step.target else None

    def _replaces(self, job: _PlannedStep, occupant: _PlannedStep) -> bool:
        are_files = stat.S_IFDIR not in (job.step.kind, occupant.step.kind)
        return (
            are_files
            and occupant.step.action is ReplayAction.REMOVE
            and (job.is_save or job.step.action is ReplayAction.MOVE)
        )

    def _absorbs(self, job: _PlannedStep, occupant: _PlannedStep) -> bool:
        """Whether two devices made the same name, and a merge has made one inode of the two."""
        return occupant.step.ino is not None and self._heir_of(occupant.step.ino) == job.step.ino

    def _finish(self, job: _PlannedStep) -> Iterator[Step]:
        step, occupant = job.step, self._occupant(job)
        job.is_done = True
        if occupant is None or step.target is None:
            yield step
            return
        occupant.is_done = True
        if step.action is ReplayAction.MOVE:
            yield step._replace(replaced=occupant.step if self._replaces(job, occupant) else None)
            return
        if not self._absorbs(job, occupant):
            yield Step(
                ReplayAction.MOVE, None, stat.S_IFREG, temporary_link(step.target.parent), step.target, occupant.step
            )
        if step.kind == stat.S_IFREG:  # The program may have written it under this name; the trees do not say.
            yield Step(ReplayAction.WRITE, step.ino, step.kind)

    def _move_aside(self, job: _PlannedStep) -> Step:
        step = job.step
        assert step.source is not None
        job.step = step._replace(source=temporary_link(step.source.parent))
        return Step(ReplayAction.MOVE, step.ino, step.kind, step.source, job.step.source)


def _break_circle(visits: list[_Visit], closing: _Visit, open_jobs: set[_PlannedStep]) -> _PlannedStep | None:
    """Finds the last job of a circle that is in another's way, and abandons the visits that were made for its sake."""
    if closing.is_in_the_way:
        return closing.job
    for place in reversed(range(len(visits))):
        if visits[place].job is closing.job:
            break
        if visits[place].is_in_the_way:
            blocker = visits[place].job
            open_jobs.difference_update(visit.job for visit in visits[place:])
            del visits[place:]
            return blocker
    return None  # Only a later change, which `parent_of` already shows, makes a circle without such a job.
