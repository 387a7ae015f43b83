"""Lists and resolves conflicts."""

from oceanfs.api.files import ListConflicts, ResolveConflicts
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint


@endpoint
def conflicts(page: EndpointContext) -> object:
    return page.client.call(ListConflicts())


@endpoint
def resolve(page: EndpointContext, path: str, keep_copy: bool) -> None:
    page.client.call(ResolveConflicts((path,), keep_copy=keep_copy))
