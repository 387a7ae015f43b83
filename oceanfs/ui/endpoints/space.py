"""What takes the space on this device."""

from oceanfs.api.usage import GetUsage, Usage
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint


@endpoint
def usage(page: EndpointContext, path: str) -> Usage:
    return page.client.call(GetUsage(path))
