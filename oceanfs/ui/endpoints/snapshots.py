"""The snapshots."""

from oceanfs.api.history import ListSnapshots
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint


@endpoint
def snapshots(page: EndpointContext) -> object:
    return page.client.call(ListSnapshots())
