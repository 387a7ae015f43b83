"""Previews, performs and undoes actions. A `token` of None asks for the preview, which has the token to perform it."""

from contextlib import closing
from itertools import islice

from oceanfs.api.actions import ActionResult, PlannedChange, Restore, Undo, Unmerge, run_action
from oceanfs.api.call import Call
from oceanfs.api.history import LoggedAction, pending_log
from oceanfs.api.progress import FollowProgress, TaskProgress
from oceanfs.api.steps import run_blocking
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint

MAX_WAITING_UPDATES = 100


@endpoint
def restore(
    page: EndpointContext, path: str, when: str | None, token: str | None, busy: tuple[PlannedChange, ...] = ()
) -> ActionResult:
    return run_action(page.client, Restore(path, when, token is None, token, busy))


@endpoint
def unmerge(page: EndpointContext, path: str, result: str, token: str | None) -> ActionResult:
    return run_action(page.client, Unmerge(path, result, token is None, token))


@endpoint
def undo(page: EndpointContext, id: str) -> ActionResult:
    """Needs no preview, since it loses nothing."""
    return run_action(page.client, Undo(id))


@endpoint
def waiting_actions(page: EndpointContext, path: str) -> list[LoggedAction]:
    """Lists the actions in the latest work that waits for a majority."""
    entries = islice(pending_log(page.client, path), MAX_WAITING_UPDATES)
    return [action for entry in entries for action in entry.actions]


@endpoint
def action_progress(page: EndpointContext) -> TaskProgress:
    with closing(Call(page.client.state, FollowProgress("action", None))) as call:
        run_blocking(call.begin())
        return run_blocking(call.item())
