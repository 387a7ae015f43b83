"""What the buttons beside the warnings do, other than changing who is a member."""

from oceanfs.api.files import Adopted, AwaitAdoption
from oceanfs.api.membership import RecallWeight, ResumeVoting
from oceanfs.api.retention import ConfirmLosses, UndoLosses, Undone
from oceanfs.api.settings import Configure
from oceanfs.api.upkeep import Fsck, FsckReport
from oceanfs.ui.endpoints.registry import EndpointContext, owners_endpoint


@owners_endpoint
def go_online(page: EndpointContext) -> None:
    page.client.call(Configure("offline", ("false",)))


@owners_endpoint
def resume_voting(page: EndpointContext) -> bool:
    return page.client.call(ResumeVoting())


@owners_endpoint
def unproxy(page: EndpointContext) -> bool:
    return page.client.call(RecallWeight())


@owners_endpoint
def repair(page: EndpointContext) -> FsckReport:
    return page.client.call(Fsck(repair=True))


@owners_endpoint
def take_in(page: EndpointContext) -> Adopted:
    return page.client.call(AwaitAdoption())


@owners_endpoint
def undo_losses(page: EndpointContext) -> Undone:
    return page.client.call(UndoLosses())


@owners_endpoint
def confirm_losses(page: EndpointContext, up_to: int) -> None:
    """`up_to` is the version at which the page listed the losses, so a later one is not confirmed unseen."""
    page.client.call(ConfirmLosses(up_to))
