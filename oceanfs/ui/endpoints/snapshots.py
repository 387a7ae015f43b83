"""Lists, makes and deletes snapshots."""

from oceanfs.api.history import CreateSnapshot, DeleteSnapshot, ListSnapshots, Snapshot
from oceanfs.ui.endpoints.registry import EndpointContext, endpoint, owners_endpoint


@endpoint
def snapshots(page: EndpointContext) -> object:
    return page.client.call(ListSnapshots())


@endpoint
def create_snapshot(page: EndpointContext, name: str, when: str | None) -> Snapshot:
    return page.client.call(CreateSnapshot(name, when))


@owners_endpoint
def delete_snapshot(page: EndpointContext, name: str) -> None:
    page.client.call(DeleteSnapshot(name))
