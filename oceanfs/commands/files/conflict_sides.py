"""Describes a conflict for one who has to choose: who made each side and when, and the choices that can work."""

import os
from contextlib import suppress
from functools import partial
from typing import get_args

import trio

from oceanfs.api.actions import Keep
from oceanfs.api.files import ConflictDetails, ConflictSide, DescribeConflicts, SideAct
from oceanfs.api.mount_table import encode_path
from oceanfs.commands.files.conflicts import as_conflict
from oceanfs.commands.files.resolving import Settlement, conflicts_meant_by, original_of
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.step_search import StateTest, step_by_bisection, step_by_walking
from oceanfs.commands.history.steps_back import HistoryStep, HistorySteps
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.merge.conflicts import OpenConflict
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.git.entries import UnreadableRepository
from oceanfs.merge.units.git.layout import BRANCHES
from oceanfs.merge.units.git.objects import Objects
from oceanfs.merge.units.git.state import GitState
from oceanfs.volume.action_log import ActionKind, actions_between
from oceanfs.volume.editors import last_writer, last_writer_beside
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records

_LAST_TIME_NS = 250_000_000_000 * 10**9
"""A file's time may be any number, and a date's year has four digits."""


@handles(DescribeConflicts)
async def describe_conflicts(context: Context, request: DescribeConflicts) -> tuple[ConflictDetails, ...]:
    retrying = context.device.fetcher.retrying
    with context.device.collector.paused():
        steps, found = await retrying(HistorySteps, context.device), list[ConflictDetails]()
        records = steps.present
        for conflict in reversed(await retrying(conflicts_meant_by, records, [encode_path(request.path)])):
            sides = await _SideFinder(context.device, steps, conflict).sides()
            found.append(ConflictDetails(as_conflict(conflict), sides, await retrying(_choices, records, conflict)))
            await trio.lowlevel.checkpoint()
    return tuple(found)


def _choices(records: Records, conflict: OpenConflict) -> tuple[Keep, ...]:
    """Tries each on a draft of its own."""
    choices = list[Keep]()
    for keep in get_args(Keep):
        with suppress(OceanError):
            Settlement(Records(records.draft.base), is_previewed=True).settle([conflict], keep)
            choices.append(keep)
    return tuple(choices)


class _SideFinder:
    """A file says who wrote it and when. For a deletion or a rename, that is looked up in the history."""

    def __init__(self, device: Device, steps: HistorySteps, conflict: OpenConflict) -> None:
        self._steps, self._records, self._conflict = steps, steps.present, conflict
        self._fetcher, self._retrying = device.fetcher, device.fetcher.retrying
        self._names = device.ledger.roster.all_names

    async def sides(self) -> tuple[ConflictSide, ...]:
        conflict = self._conflict
        if conflict.advice is not None:
            return await self._retrying(self._branches, conflict.advice.refs)
        if conflict.copy_link is not None:
            return await self._original_and_copy()
        lineage = await self._retrying(self._records.lineage_of, conflict.ino)
        raised = await self._raising(lineage)
        # The device in the record is the one that committed later, so the other side is further back.
        earlier = self._steps.last_position if raised is None else raised.position - 1
        if conflict.other_path:
            first = await self._step(earlier, lambda state: state.entry(*conflict.link) is not None)
            theirs = _side("copy", "renamed", conflict.other_path, raised, conflict.device)
            return _side("original", "renamed", conflict.path, first), theirs
        kept = await self._retrying(self._changed, "original", conflict.ino, None)
        if conflict.is_ignored:
            return kept, _side("deletion", "ignored", None, raised, conflict.device)
        gone = lineage if raised is None else await self._retrying(self._missing_from, raised.before)
        if gone is None:
            return kept, _side("deletion", "deleted", None, raised, conflict.device)
        return kept, await self._deletion(earlier, gone)

    async def _original_and_copy(self) -> tuple[ConflictSide, ...]:
        conflict, records, retrying = self._conflict, self._records, self._retrying
        copy = await retrying(self._changed, "copy", conflict.ino, conflict.device)
        if (original := await retrying(original_of, records, conflict)) is None:
            record = await retrying(records.conflict, conflict.ino)
            assert record is not None
            return await self._deletion(self._steps.last_position, record.original), copy
        writer = last_writer_beside(records[original], records[conflict.ino], self._names)
        return await retrying(self._changed, "original", original, writer), copy

    def _branches(self, refs: tuple[bytes, ...]) -> tuple[ConflictSide, ...]:
        """Git's last commit on each side. A packed ref has no file of its own to say who wrote it."""
        if not refs:
            return ()
        state, second = GitState(Directory(self._records, self._conflict.ino)), self._conflict.device
        objects, file = Objects([state.files]), state.files.file(refs[0])
        others = [name for name in self._names if name != second]
        first = None if file is None else last_writer(file, others)

        def side(keep: Keep, ref: bytes, device: str | None) -> ConflictSide:
            time_s = None if (tip := state.tip(ref)) is None else objects.time_of(tip)
            time = None if time_s is None else _shown_time(time_s * 10**9)
            return ConflictSide(keep, "committed", os.fsdecode(ref.removeprefix(BRANCHES)), device, time)

        with suppress(UnreadableRepository):
            return side("original", refs[0], first), side("copy", refs[1], second)
        return ()

    def _changed(self, keep: Keep, ino: Ino, writer: str | None) -> ConflictSide:
        inode, path = self._records[ino], os.fsdecode(self._records.path_of(ino))
        time = _shown_time(inode.mtime_ns)
        return ConflictSide(keep, "changed", path, writer or last_writer(inode, self._names), time)

    def _missing_from(self, state: Records) -> Ino | None:
        """Returns the topmost of the kept file and its directories that a state lacks."""
        ino = self._conflict.ino
        lineages = [self._records.lineage_of(ino), *(link.parent for link in self._records.ancestry(ino))]
        return next((each for each in reversed(lineages) if state.current_of(each) is None), None)

    async def _raising(self, lineage: Ino) -> HistoryStep | None:
        """Finds the merge that made the conflict, and passes over any undo that only brought it back."""
        step = await self._step(None, is_open := partial(_has_conflict, lineage))
        while step is not None and await self._retrying(_is_undo, step):
            step = await self._step(step.position - 1, is_open)
        return step

    async def _deletion(self, position: int, lineage: Ino) -> ConflictSide:
        step = await self._step(position, lambda state: state.current_of(lineage) is None)
        return _side("deletion", "deleted", None, step)

    async def _step(self, position: int | None, holds: StateTest) -> HistoryStep | None:
        """The sides are worth showing even if the history is out of reach."""
        with suppress(OceanError):
            if position is None:
                return await step_by_bisection(self._steps, self._fetcher, holds)
            return await step_by_walking(self._steps, self._fetcher, position, holds)
        return None


def _shown_time(time_ns: int) -> str:
    return local_time(min(max(time_ns, 0), _LAST_TIME_NS))


def _side(keep: Keep, act: SideAct, path: bytes | None, step: HistoryStep | None, device: str = "") -> ConflictSide:
    shown = None if path is None else os.fsdecode(path)
    if step is None:
        return ConflictSide(keep, act, shown, device or None, None)
    return ConflictSide(keep, act, shown, device or " or ".join(step.writers) or None, local_time(step.time_ns))


def _is_undo(step: HistoryStep) -> bool:
    actions = actions_between(step.before.draft.base, step.after.draft.base)
    return any(action.kind is ActionKind.UNDO for action in actions)


def _has_conflict(lineage: Ino, records: Records) -> bool:
    return (ino := records.current_of(lineage)) is not None and records.conflict(ino) is not None
