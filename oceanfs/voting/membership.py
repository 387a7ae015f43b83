"""Who may join, and the roster that results."""

from dataclasses import replace
from itertools import count

from oceanfs.errors import OceanError
from oceanfs.history.invitation import AUTOMATIC_VOTERS, Admission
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
    if newcomer.name_is_fixed and any(member.name == newcomer.name for member in roster.members):
        raise NotAdmissible(f"The volume already has a device named {newcomer.name}; choose another with --name.")
    if newcomer.lazy and (invitation.votes or not invitation.role.holds_key):
        kind = "a voter" if invitation.votes else "a storage device"
        raise NotAdmissible(f"This token is for {kind}, which must hold everything; join without --lazy.")
    if len(roster.members) >= MAX_MEMBERS:
        raise NotAdmissible(f"A volume has at most {MAX_MEMBERS} members; make another volume.")


def roster_with(roster: Roster, admission: Admission, wrapped_secret: bytes) -> Roster:
    invitation = admission.invitation.body
    is_short = len(roster.owners) < max(AUTOMATIC_VOTERS + roster.byzantine, roster.expected_voters)
    votes = is_short and not (admission.lazy or admission.by_bundle) if invitation.votes is None else invitation.votes
    newcomer = Member(
        id=admission.device,
        name=free_name(roster, admission.name),
        role=invitation.role,
        units=WeightUnits(),
        exchange_key=admission.exchange_key,
        wrapped_secret=wrapped_secret if invitation.role.holds_key else b"",
        invitation=admission.invitation.id,
        lazy=admission.lazy,
    )
    roster = replace(roster, members=(*roster.members, newcomer))
    return with_share_for(roster, newcomer.id) if votes else roster


def _all_ever(roster: Roster) -> list[Member]:
    return [*roster.members, *(departure.member for departure in roster.departed)]


def free_name(roster: Roster, name: str) -> str:
    taken = {member.name for member in roster.members}
    numbered = (f"{name[: MAX_NAME_LENGTH - 5]}-{number}" for number in count(2))
    return name if name not in taken else next(other for other in numbered if other not in taken)
