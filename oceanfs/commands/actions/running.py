"""Runs an action. Its planner edits a draft, and the preview is the difference of the trees before and after.

Performing an action plans it anew, and so sees what has changed since its preview. Nothing is published until the very
end, in one update, so a call that is cancelled before then has changed nothing.
"""

import os
import time
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import trio

from oceanfs.api.actions import Action, ActionNews, ActionResult, PlannedChange
from oceanfs.blocks.names import name_in
from oceanfs.btree.tree import Tree
from oceanfs.commands.actions.ignored_fates import ignored_fates
from oceanfs.commands.actions.preview import as_previewed, planned_changes, token_of
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context
from oceanfs.errors import OceanError
from oceanfs.runtime.gauge import IDLE, ProgressGauge, Stage
from oceanfs.volume.action_log import ID_BYTES, ActionKind, ActionRecord, list_actions, with_action
from oceanfs.volume.changes import inode_changes
from oceanfs.volume.describe import Describer, Verb
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.workspace.command_edit import CommandEdit
from oceanfs.workspace.workspace import Workspace

MAX_ATTEMPTS = 3
NEWS_CHANGES = 1024


@dataclass(frozen=True, slots=True)
class ActionPlan:
    """What a planner says of the edit that it has made."""

    kind: ActionKind
    subject: Ino
    detail: str = ""
    conflicts: int = 0
    """These four are for the action's record."""
    top: bytes | None = None
    """A path on all of which the action depends, even where it changes nothing."""
    kept: Sequence[Ino] = ()
    """The sides of conflicts that stay as they are."""
    editors: Mapping[Ino, bytes] = field(default_factory=dict)
    """The sides of conflicts that it brings back, with their writers. They do not count as this device's work."""
    busy: Sequence[PlannedChange] = ()
    """The previewed changes whose files may have been written since, and may be while the action runs."""


Planner = Callable[[CommandEdit, ProgressGauge], Awaitable[ActionPlan]]


class ActionProgress:
    """The gauges of the actions that are running."""

    def __init__(self) -> None:
        self._gauges: list[ProgressGauge] = []

    @property
    def stage(self) -> Stage:
        return self._gauges[-1].stage if self._gauges else IDLE

    @contextmanager
    def gauge(self) -> Iterator[ProgressGauge]:
        self._gauges.append(gauge := ProgressGauge())
        try:
            yield gauge
        finally:
            self._gauges.remove(gauge)


async def run_planned(context: Context, action: Action, caller: Caller[ActionNews], planner: Planner) -> ActionResult:
    workspace = context.device.require_workspace()
    with context.device.collector.paused(), context.instance(ActionProgress).gauge() as gauge:
        for _ in range(MAX_ATTEMPTS):
            if (result := await _attempt(workspace, action, caller, planner, gauge)) is not None:
                break
        else:
            raise OceanError("Something keeps changing these files, so nothing was done; try again once it has ended.")
    for start in range(0, len(result.changes), NEWS_CHANGES):
        await caller.emit(ActionNews(result.changes[start : start + NEWS_CHANGES]))
    return replace(result, changes=())


async def _attempt(
    workspace: Workspace, action: Action, caller: Caller[ActionNews], planner: Planner, gauge: ProgressGauge
) -> ActionResult | None:
    """Returns None if what the action depends on changed while it was being planned."""
    fetcher = workspace.fetcher
    edit = await fetcher.retrying(CommandEdit, workspace, is_trial=action.dry_run)
    before, plan = edit.records.draft.base, await planner(edit, gauge)
    stage = gauge.begin("Listing the changes", "files")
    after = await fetcher.retrying(_with_editors, await edit.written(), plan.editors)
    changes = await planned_changes(before, after, plan.kept, fetcher, stage)
    ignored = await ignored_fates(workspace, before, after, plan.top)
    when = plan.detail if plan.kind is ActionKind.RESTORE else None
    token = token_of(changes, ignored)
    preview = ActionResult("previewed", token, None, when, plan.conflicts, tuple(ignored), tuple(changes))
    if action.dry_run:
        return preview
    if action.token not in (None, token, token_of(as_previewed(changes, plan.busy), ignored)):
        return replace(preview, outcome="refused")
    id = os.urandom(ID_BYTES)
    if changes:  # Otherwise only the times of directories can differ, which is not worth a mark.
        after = await fetcher.retrying(_marked, after, id, plan, before, workspace.device_name)
    gauge.begin("Saving")
    await trio.lowlevel.checkpoint()
    # A plain restore or resolution is merged with what programs write meanwhile. The others promise more than that.
    is_strict = action.token is not None or plan.kind is ActionKind.UNDO
    busy = {os.fsencode(each.path) for each in plan.busy}
    if is_strict and await fetcher.retrying(
        lambda: is_overtaken(before, workspace.present().tree, plan.top, changes, busy)
    ):
        return None
    edit.submit(after)
    try:
        await edit.until_shown()
    finally:
        if changes:
            with trio.CancelScope(shield=True):
                await caller.emit_last(ActionNews(done=id.hex()))
    return replace(preview, outcome="done", id=id.hex()) if changes else replace(preview, outcome="unchanged")


def _with_editors(tree: Tree, editors: Mapping[Ino, bytes]) -> Tree:
    records = Records(tree)
    for ino, each in editors.items():
        records.put_inode(ino, records[ino].with_editors(each))
    return records.draft.tree()


def _marked(after: Tree, id: bytes, plan: ActionPlan, before: Tree, device: str) -> Tree:
    serial = max((each.serial + 1 for each in list_actions(Records(before))), default=0)
    made = device, max(time.time_ns(), 0), name_in(before.root)
    return with_action(after, ActionRecord(id, serial, plan.kind, *made, plan.subject, plan.detail, plan.conflicts))


def is_overtaken(
    before: Tree, present: Tree, top: bytes | None, changes: Sequence[PlannedChange], busy: Collection[bytes] = ()
) -> bool:
    """Whether anything but a write to a `busy` file has happened at or below the action's paths, or has moved one."""
    later = Describer(before, present).describe(list(inode_changes(before, present)))
    if not (later := [each for each in later if each.verb is not Verb.MODIFIED or each.path not in busy]):
        return False
    ours = {os.fsencode(path) for each in changes for path in (each.path, each.old_path) if path is not None}
    ours.update(() if top is None else [top])
    theirs = {path for each in later for path in (each.path, each.old_path) if path is not None}
    moved = {each.old_path for each in later if each.old_path is not None}
    is_within_ours = any(not ours.isdisjoint(_with_those_above(path)) for path in theirs)
    return is_within_ours or (bool(moved) and any(not moved.isdisjoint(_with_those_above(path)) for path in ours))


def _with_those_above(path: bytes) -> Iterator[bytes]:
    yield path
    while path:
        yield (path := path.rpartition(b"/")[0])
