"""The requests for actions: changes that can be previewed, are marked in the log, and can be undone.

With `dry_run`, each only says what it would do. Given that preview's `token`, it does just that, or else nothing.
"""

from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Literal

from oceanfs.api.call import Call, ControlClient, NotRunning
from oceanfs.api.nested_history import PastPlace
from oceanfs.api.protocol import StreamingRequest
from oceanfs.api.steps import run_blocking

Keep = Literal["original", "copy", "both", "deletion"]
"""What a conflict is settled for. Of two names, the `original` is the one that stood, and the `copy` the other."""


@dataclass(frozen=True, slots=True)
class PlannedChange:
    """What an action does to one path."""

    change: Literal["added", "removed", "modified", "renamed", "attributes", "kept"]
    """`kept` is for a side of a conflict that stays as it is."""
    path: str
    old_path: str | None
    tag: str
    """A digest of what is at the path before and after. Where two previews have equal tags, nothing has changed."""


@dataclass(frozen=True, slots=True)
class IgnoredFate:
    """What becomes of an ignored path of this device, which no action reverts or removes."""

    fate: Literal["stays", "hides", "moves"]
    """One that `hides` stays, and covers what the action puts under its name."""
    path: str
    new_path: str | None = None


@dataclass(frozen=True, slots=True)
class ActionResult:
    """What an action did, or would do."""

    outcome: Literal["previewed", "done", "unchanged", "refused"]
    """`refused` means that the token is not that of the present preview, which this result then is."""
    token: str
    id: str | None
    """What `Undo` takes, if the action was done."""
    when: str | None
    """For a restore, a WHEN that names the same state for good."""
    conflicts: int
    """How many conflicts it settles."""
    ignored: tuple[IgnoredFate, ...]
    changes: tuple[PlannedChange, ...] = ()
    """All of them, by path."""


@dataclass(frozen=True, slots=True)
class ActionNews:
    """Some of an action's changes, or that it has taken effect."""

    changes: tuple[PlannedChange, ...] = ()
    done: str | None = None
    """The action's id."""


class Restore(StreamingRequest[ActionResult, ActionNews]):
    """Makes a path what it was at a WHEN. With none, it brings back a deleted path as it last was."""

    path: str
    when: str | None
    dry_run: bool = False
    token: str | None = None
    busy: tuple[PlannedChange, ...] = ()
    """Those of the preview's changes that are to be made even if their files have been written again."""
    source: PastPlace | None = None
    """In place of `when`, for a state from before this folder was shared, as `LocatePast` finds it."""


class ResolveConflicts(StreamingRequest[ActionResult, ActionNews]):
    """Settles the conflicts at these paths, or below those that have none."""

    paths: tuple[str, ...]
    keep: Keep
    dry_run: bool = False
    token: str | None = None


class Unmerge(StreamingRequest[ActionResult, ActionNews]):
    """Turns a text merge back into a conflict: the file's latest, or the one whose `result` is this WHEN."""

    path: str
    result: str | None = None
    dry_run: bool = False
    token: str | None = None


class Undo(StreamingRequest[ActionResult, ActionNews]):
    """Reverses one action, and keeps all later work. It fails if it cannot do both."""

    id: str
    dry_run: bool = False
    token: str | None = None


Action = Restore | ResolveConflicts | Unmerge | Undo


class ActionInterrupted(KeyboardInterrupt):
    """Ctrl-C came during an action, which the daemon has since either given up or finished."""

    def __init__(self, done: str | None) -> None:
        self.done = done
        """The action's id, if it had taken effect already."""


def run_action(client: ControlClient, action: Action) -> ActionResult:
    news = list[ActionNews]()
    with closing(Call(client.state, action)) as call:

        def read() -> ActionResult:
            while "item" in (reply := run_blocking(call.reply())):
                news.append(action.read_item(reply["item"]))
            return action.read_result(reply.get("result"))

        run_blocking(call.begin())
        try:
            result = read()
        except KeyboardInterrupt:
            call.hang_up()
            with suppress(NotRunning):
                read()
            raise ActionInterrupted(next((each.done for each in news if each.done), None)) from None
    return replace(result, changes=tuple(change for each in news for change in each.changes))
