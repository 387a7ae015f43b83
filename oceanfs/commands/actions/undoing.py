"""`undo`: finds the step of history that an action was, and reverses that step alone."""

import os
import re
import time
from collections.abc import Callable
from functools import partial

import trio

from oceanfs.api.actions import ActionNews, ActionResult, PlannedChange, Undo
from oceanfs.blocks.names import name_in
from oceanfs.btree.tree import Tree
from oceanfs.commands.actions.git_refreshes import with_refreshed_indexes
from oceanfs.commands.actions.later_appends import with_later_appends
from oceanfs.commands.actions.running import ActionPlan, run_planned
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.history.step_search import step_by_bisection
from oceanfs.commands.history.steps_back import HistorySteps
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.action_log import ID_BYTES, MAX_ACTIONS, ActionKind, ActionRecord, find_action
from oceanfs.volume.arrival_times import SECOND_NS
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.volume.reversal import Reversal
from oceanfs.workspace.command_edit import CommandEdit

NAMED_OBSTACLES = 3


@handles(Undo)
async def undo(context: Context, request: Undo, caller: Caller[ActionNews]) -> ActionResult:
    return await run_planned(context, request, caller, partial(_plan, context.device, request.id))


async def _plan(device: Device, id: str, edit: CommandEdit, gauge: ProgressGauge) -> ActionPlan:
    fetcher, present = device.fetcher, edit.records.draft.base
    action = await fetcher.retrying(_recorded, present, id)
    old, new, way_back = await _step_of(device, action)
    reversal, pages = await _checked(fetcher, old, new, edit.records, gauge)
    refreshed = await fetcher.retrying(with_refreshed_indexes, new, present, reversal.obstacles)
    rebased = await fetcher.retrying(with_later_appends, old, refreshed, present, reversal.obstacles)
    if rebased.new.root != new.root:
        reversal, pages = await _checked(fetcher, rebased.old, rebased.new, edit.records, gauge)
    stage = gauge.begin("Reversing", "files", sum(map(len, pages)))
    for step in reversal.passes:
        for page in pages:
            await edit.do(_each, step, page)
            stage.add(len(page) // len(reversal.passes))
            await trio.lowlevel.checkpoint()
    if obstacles := sorted(reversal.obstacles):
        rest = len(obstacles) - NAMED_OBSTACLES
        names = ", ".join(map(quoted, obstacles[:NAMED_OBSTACLES])) + f" and {rest:,} more" * (rest > 0)
        raise OceanError(f"Undoing that would lose later work on {names}, so nothing was changed. {way_back}")
    sides = [change for page in pages for change in page] if action.kind is ActionKind.RESOLVE else []
    editors = await fetcher.retrying(_former_editors, sides, edit.records)
    relisted = [change for page in pages for change in page if change.conflict_changed and change.old and change.new]
    kept = await fetcher.retrying(_only_relisted, relisted, edit.records)
    busy = [PlannedChange("modified", os.fsdecode(path), None, "") for path in rebased.paths]
    return ActionPlan(ActionKind.UNDO, action.subject, action.kind, kept=kept, editors=editors, busy=busy)


async def _checked(
    fetcher: Fetcher, old: Tree, new: Tree, result: Records, gauge: ProgressGauge
) -> tuple[Reversal, list[list[InodeChange]]]:
    """Returns a reversal that knows its first obstacles, and the changes that it is to be given, in pages."""
    reversal = Reversal(Records(old), Records(new), result, time.time_ns())
    pages, stage = list[list[InodeChange]](), gauge.begin("Looking for later work", "files")

    async def check(changes: list[InodeChange]) -> None:
        pages.append(await fetcher.retrying(reversal.check, changes))
        stage.add(len(changes))

    await visit_changes(old, new, fetcher, check)
    if reversal.units:
        await visit_changes(new, result.draft.base, fetcher, lambda page: fetcher.retrying(reversal.check_later, page))
    return reversal, pages


def _only_relisted(changes: list[InodeChange], result: Records) -> list[Ino]:
    """Finds the files that stay as they are, and only become conflicts again or cease to be."""
    present, unmoved = Records(result.draft.base), (change.ino for change in changes if not change.unlinked)
    return [ino for ino in unmoved if result.conflict(ino) != present.conflict(ino)]


def _former_editors(changes: list[InodeChange], result: Records) -> dict[Ino, bytes]:
    """Finds the inodes that are back under their names, and that nobody has changed meanwhile."""
    return {
        change.ino: change.old.editors
        for change in changes
        if change.old and change.unlinked and result[change.ino].editors == (change.new or change.old).editors
    }


def _recorded(present: Tree, id: str) -> ActionRecord:
    is_id = re.fullmatch(f"[0-9a-f]{{{2 * ID_BYTES}}}", id)
    if not is_id or (action := find_action(present, bytes.fromhex(id))) is None:
        raise OceanError(f"{id!r} is not one of the last {MAX_ACTIONS} actions; `oceanfs-ctl log` has their ids.")
    return action


async def _step_of(device: Device, action: ActionRecord) -> tuple[Tree, Tree, str]:
    """Returns the trees just before and just after an action, and a sentence on how else to go back."""
    fetcher, steps = device.fetcher, await device.fetcher.retrying(HistorySteps, device)
    step = await step_by_bisection(steps, fetcher, lambda state: find_action(state.draft.base, action.id) is not None)
    if step is None:
        raise _not_kept("See `oceanfs-ctl log` for the versions that are.")
    old, new = step.before.draft.base, step.after.draft.base
    if step.position > steps.newest_version:
        is_alone = name_in(old.root) == action.before
    else:
        applied = (await fetcher.retrying(device.ledger.chain.version, step.position)).body.applied
        is_alone = step.version == step.position - 1 and [stamp.before for stamp in applied] == [action.before]
    way_back = f"To take a path back to before it, run `oceanfs-ctl restore PATH --at {step.when}`."
    if not is_alone:
        raise _not_kept(way_back)

    async def refuse_later(changes: list[InodeChange]) -> None:
        if any(_is_later(change, action) for change in changes):
            raise _not_kept(way_back)

    await visit_changes(old, new, fetcher, refuse_later)
    return old, new, way_back


def _is_later(change: InodeChange, action: ActionRecord) -> bool:
    """Whether this is later work, which a device that was alone and short of space joined to the action's update.

    A merge may move a time on to the next second.
    """
    earlier_ns = 0 if change.old is None else change.old.ctime_ns
    return change.new is not None and change.new.ctime_ns > max(action.time_ns, earlier_ns) + SECOND_NS


def _each(step: Callable[[InodeChange], None], changes: list[InodeChange]) -> None:
    for change in changes:
        step(change)


def _not_kept(advice: str) -> OceanError:
    return OceanError(f"That can no longer be undone, since the states just before and after it are not kept. {advice}")
