"""Brings back what a path was."""

from oceanfs.api.files import Restore
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint


@endpoint
def restore(page: EndpointContext, path: str, when: str) -> bool:
    return page.client.call(Restore(path, when))
