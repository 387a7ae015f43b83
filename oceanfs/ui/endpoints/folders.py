"""What a directory holds."""

from oceanfs.api.folders import FolderOrder, FolderPage, ListFolder
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint


@endpoint
def folder(
    page: EndpointContext,
    path: str,
    when: str | None,
    order: FolderOrder,
    descending: bool,
    words: str,
    start: int,
    listing: str | None,
) -> FolderPage:
    return page.client.call(ListFolder(path, when, order, descending, words, start, listing))
