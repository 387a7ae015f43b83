"""The state of the device, and the verdict."""

from oceanfs.api.page import GetOverview
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint
from oceanfs.ui.safety import findings_in


@endpoint
def overview(page: EndpointContext) -> object:
    overview = page.client.call(GetOverview())
    return {"overview": overview, "verdict": overview.status.verdict, "findings": list(findings_in(overview))}
