"""Who may join, and the roster that results."""

from dataclasses import replace
from itertools import count

from oceanfs.errors import OceanError
from oceanfs.history.invitation import AUTOMATIC_VOTERS, Admission, KeyClaim
from oceanfs.history.roster import MAX_MEMBERS, MAX_NAME_LENGTH, Member, Roster
from oceanfs.history.units import WeightUnits
from oceanfs.history.version import Tip
from oceanfs.keys.signed import Signed
from oceanfs.voting.currency import with_share_for


class NotAdmissible(OceanError):
    """A request to join is refused."""


def check_admission(admission: Signed[Admission], tip: Tip) -> None:
    """Checks everything but expiry, which takes a clock and so is for the admitting member to judge."""
    roster, newcomer = tip.roster, admission.body
    invitation = newcomer.invitation.body
    if invitation.volume != tip.volume:
        raise NotAdmissible("This token is for another volume; check the address, or ask for a new one.")
    if not (roster.is_admin(invitation.signer) and newcomer.invitation.is_authentic() and admission.is_authentic()):
        raise NotAdmissible("This token was not signed by an admin of the volume; ask an admin for a new one.")
    if any(member.invitation == newcomer.invitation.id for member in _all_ever(roster)):
        raise NotAdmissible("This token has already been used; run `oceanfs-ctl invite` for a new one.")
    if roster.record_of(newcomer.device) is not None or roster.recovery_key(newcomer.device) is not None:
        raise NotAdmissible("This device is already a member, or was one; join from an empty state directory.")
    if invitation.for_guest and roster.is_closed:
        raise NotAdmissible("That directory is no longer shared; ask its owner to share it again.")
    if invitation.for_guest and not _proves_key(newcomer):
        raise NotAdmissible("The request is not signed by the device that it is for; run `oceanfs-ctl join` again.")
    if newcomer.name_is_fixed and newcomer.name in _names_taken(roster, is_guest=invitation.for_guest):
        raise NotAdmissible(f"The volume already has a device named {newcomer.name}; choose another with --name.")
    if newcomer.lazy and (invitation.votes or not invitation.role.holds_key):
        kind = "a voter" if invitation.votes else "a storage device"
        raise NotAdmissible(f"This token is for {kind}, which must hold everything; join without --lazy.")
    if len(roster.members) >= MAX_MEMBERS:
        raise NotAdmissible(f"A volume has at most {MAX_MEMBERS} members; make another volume.")


def _proves_key(newcomer: Admission) -> bool:
    claim, expected = newcomer.claim, KeyClaim(newcomer.invitation.id, newcomer.device, newcomer.exchange_key)
    return claim is not None and claim.body == expected and claim.is_authentic()


def roster_with(roster: Roster, admission: Admission, wrapped_secret: bytes) -> Roster:
    invitation = admission.invitation.body
    is_short = len(roster.owners) < max(AUTOMATIC_VOTERS + roster.byzantine, roster.expected_voters)
    may_vote = not (admission.lazy or admission.by_bundle or invitation.for_guest)
    votes = is_short and may_vote if invitation.votes is None else invitation.votes
    newcomer = Member(
        id=admission.device,
        name=free_name(roster, admission.name, is_guest=invitation.for_guest),
        role=invitation.role,
        units=WeightUnits(),
        exchange_key=admission.exchange_key,
        wrapped_secret=wrapped_secret if invitation.role.holds_key else b"",
        invitation=admission.invitation.id,
        lazy=admission.lazy,
        is_guest=invitation.for_guest,
    )
    roster = with_newcomer(roster, newcomer)
    return with_share_for(roster, newcomer.id) if votes else roster


def with_newcomer(roster: Roster, newcomer: Member) -> Roster:
    """Adds a member whose name is free, or is a guest's. That guest is then numbered."""
    if (namesake := next((each for each in roster.members if each.name == newcomer.name), None)) is not None:
        roster = roster.with_member(replace(namesake, name=free_name(roster, namesake.name, is_guest=True)))
    return replace(roster, members=(*roster.members, newcomer))


def _all_ever(roster: Roster) -> list[Member]:
    return [*roster.members, *(departure.member for departure in roster.departed)]


def _names_taken(roster: Roster, *, is_guest: bool) -> set[str]:
    """A guest gives way to the owner's devices, and cannot have the name of one that has left either."""
    if is_guest:
        return {each.name for each in _all_ever(roster) if each.id in roster or not each.is_guest}
    return {each.name for each in roster.members if not each.is_guest}


def free_name(roster: Roster, name: str, *, is_guest: bool = False) -> str:
    taken = _names_taken(roster, is_guest=is_guest)
    numbered = (f"{name[: MAX_NAME_LENGTH - 5]}-{number}" for number in count(2))
    return name if name not in taken else next(other for other in numbered if other not in taken)
