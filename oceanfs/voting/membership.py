"""The one way in which a roster may change. Proposers use it to build a roster, and everyone else to check it."""

from dataclasses import replace
from itertools import count

from oceanfs.errors import OceanError
from oceanfs.history.invitation import AUTOMATIC_VOTERS, Admission
from oceanfs.history.roster import MAX_MEMBERS, MAX_NAME_LENGTH, Member, Role, Roster
from oceanfs.history.units import Units
from oceanfs.history.version import Tip
from oceanfs.keys.signed import Signed
from oceanfs.voting.currency import share_with_newcomer


class NotAdmissible(OceanError):
    pass


def check_admission(admission: Signed[Admission], tip: Tip) -> None:
    """Everything but expiry, which takes a clock and so is for the admitting member to judge."""
    roster, newcomer = tip.roster, admission.body
    invitation = newcomer.invitation.body
    if invitation.volume != tip.volume:
        raise NotAdmissible("This token is for another volume; check the address, or ask for a new one.")
    by_admin = invitation.admin in roster and roster[invitation.admin].role is Role.ADMIN
    if not (by_admin and newcomer.invitation.is_authentic() and admission.is_authentic()):
        raise NotAdmissible("This token was not signed by an admin of the volume; ask an admin for a new one.")
    if any(member.invitation == newcomer.invitation.id for member in roster.members):
        raise NotAdmissible("This token has already been used; run `oceanfs-ctl invite` for a new one.")
    if newcomer.device in roster:
        raise NotAdmissible("This device is already a member; join from an empty state directory.")
    if newcomer.name_is_fixed and any(member.name == newcomer.name for member in roster.members):
        raise NotAdmissible(f"The volume already has a device named {newcomer.name}; choose another with --name.")
    if newcomer.lazy and (invitation.votes or not invitation.role.holds_key):
        kind = "a voter" if invitation.votes else "a storage device"
        raise NotAdmissible(f"This token is for {kind}, which must hold everything; join without --lazy.")
    if len(roster.members) >= MAX_MEMBERS:
        raise NotAdmissible(f"A volume has at most {MAX_MEMBERS} members; make another volume.")


def roster_with(roster: Roster, admission: Admission, wrapped_secret: bytes) -> Roster:
    invitation, voters = admission.invitation.body, roster.voters
    members, units = list(roster.members), Units()
    is_needed = len(voters) < AUTOMATIC_VOTERS and not (admission.lazy or admission.by_bundle)
    if is_needed if invitation.votes is None else invitation.votes:
        *kept, units = share_with_newcomer([voter.units for voter in voters])
        for voter, left in zip(voters, kept, strict=True):
            members[members.index(voter)] = replace(voter, units=left)
    newcomer = Member(
        id=admission.device,
        name=_free_name(roster, admission.name),
        role=invitation.role,
        units=units,
        exchange_key=admission.exchange_key,
        wrapped_secret=wrapped_secret if invitation.role.holds_key else b"",
        invitation=admission.invitation.id,
        lazy=admission.lazy,
    )
    return replace(roster, members=(*members, newcomer))


def _free_name(roster: Roster, name: str) -> str:
    taken = {member.name for member in roster.members}
    numbered = (f"{name[: MAX_NAME_LENGTH - 5]}-{number}" for number in count(2))
    return name if name not in taken else next(other for other in numbered if other not in taken)
