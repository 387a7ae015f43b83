"""The state of the device, the verdict, and the work that has not committed."""

from oceanfs.api.history import ReadDiff, by_path
from oceanfs.api.page import GetOverview
from oceanfs.api.wording import describe_guarded
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint
from oceanfs.ui.endpoints.sharing import sharing_of
from oceanfs.ui.remedies import remedies_for
from oceanfs.ui.safety import findings_in

LISTED_CHANGES = 20


@endpoint
def overview(page: EndpointContext) -> object:
    overview = page.client.call(GetOverview())
    verdict = overview.status.verdict
    return {
        "overview": overview,
        "verdict": verdict,
        "sharing": sharing_of(page.client.state, overview.status),
        "remedies": [] if verdict.shared else remedies_for(verdict.kind, verdict.detail, overview),
        "findings": list(findings_in(overview)),
        "warnings": [
            {"text": str(each), "remedies": [] if each.shared else remedies_for(each.kind, each.message, overview)}
            for each in overview.status.cautions
        ],
        "guarded": [describe_guarded(each) for each in overview.guarded],
    }


@endpoint
def uncommitted(page: EndpointContext, version: int) -> object:
    """Lists the first of the paths that differ between the newest version and what this device shows."""
    found = page.client.call(ReadDiff(str(version), None, ""))
    changes = by_path(found.changes)
    return {"changes": changes[:LISTED_CHANGES], "has_more": found.cursor is not None or len(changes) > LISTED_CHANGES}
