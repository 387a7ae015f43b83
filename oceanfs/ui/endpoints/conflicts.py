"""Lists, describes and resolves conflicts, and lists what was merged unasked."""

from oceanfs.api.actions import ActionResult, Keep, ResolveConflicts, run_action
from oceanfs.api.files import DescribeConflicts, ListConflicts, ListMergedFiles
from oceanfs.errors import OceanError
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint


@endpoint
def conflicts(page: EndpointContext) -> object:
    return page.client.call(ListConflicts())


@endpoint
def merges(page: EndpointContext) -> object:
    return page.client.call(ListMergedFiles())


@endpoint
def conflict(page: EndpointContext, path: str) -> object:
    """Returns the sides, and a preview of each choice. It returns None if the conflict has been settled."""
    try:
        found = page.client.call(DescribeConflicts(path))
        for details in (each for each in found if (each.conflict.copy or each.conflict.path) == (path or ".")):
            trials = (ResolveConflicts((path,), keep, dry_run=True) for keep in details.choices)
            return {"sides": details.sides, "previews": {each.keep: run_action(page.client, each) for each in trials}}
    except OceanError:
        if _is_open(page, path):
            raise
    return None


@endpoint
def resolve(page: EndpointContext, path: str, keep: Keep, token: str) -> ActionResult | None:
    """Returns None if the conflict has been settled."""
    try:
        return run_action(page.client, ResolveConflicts((path,), keep, token=token))
    except OceanError:
        if _is_open(page, path):
            raise
    return None


def _is_open(page: EndpointContext, path: str) -> bool:
    return any((each.copy or each.path) == (path or ".") for each in page.client.call(ListConflicts()))
