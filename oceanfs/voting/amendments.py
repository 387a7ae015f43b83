"""The ways in which a roster may change. Proposers use this to build a roster, and everyone else to check it.

Where a secret has to be wrapped, these functions leave `UNWRAPPED`, so a device with no key can check all the rest.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from oceanfs.errors import NotAllowed
from oceanfs.history.invitation import AUTOMATIC_VOTERS
from oceanfs.history.motion import (
    AdminAction,
    Closing,
    Gift,
    KeyExport,
    Loan,
    Motion,
    Nesting,
    NewPolicy,
    NewPurge,
    NewRelay,
    Recall,
    Retirement,
    Revocation,
    RoleChange,
    Ruling,
)
from oceanfs.history.policy import ThinningPass, with_thinning
from oceanfs.history.purge import MAX_PURGES, Purge
from oceanfs.history.roster import MAX_MEMBERS, UNWRAPPED, Departure, Member, NestedFolder, RecoveryKey, Role, Roster
from oceanfs.history.units import ALL_UNITS, TOTAL_UNITS, WeightUnits
from oceanfs.history.version import RosterChange, Tip
from oceanfs.keys.identity import DeviceId, ExchangeKey
from oceanfs.keys.signed import Signed
from oceanfs.voting.currency import is_scattered, moved, renumbered, spread, with_share_for
from oceanfs.voting.holdings import Holdings
from oceanfs.voting.membership import check_admission, free_name, roster_with, with_newcomer

MIN_BYZANTINE_VOTERS = 4
MAX_RECOVERY_KEYS = 16
MAX_NESTED_FOLDERS = 100
Holder = TypeVar("Holder", Member, RecoveryKey)


class AlreadySo(NotAllowed):
    """A motion would change nothing."""


def amended(tip: Tip, change: RosterChange) -> Roster:
    """Returns the roster that follows from a change's grounds: its transfers, and an admission, motions or recovery."""
    holdings = Holdings(tip, change.transfers)
    if len(holdings.transfers) != len(change.transfers):
        raise NotAllowed("A transfer is not good at this version.")
    roster = holdings.roster
    grounds = [change.admission, change.motions, change.recovered_by]
    if sum(map(bool, grounds)) > 1 or not (any(grounds) or change.transfers):
        raise NotAllowed("A change of roster has no grounds, or several.")
    if change.admission is not None:
        check_admission(change.admission, tip)
        roster = roster_with(roster, change.admission.body, UNWRAPPED)
        roster = roster.with_member(replace(roster.members[-1], joined=tip.number + 1))
    elif change.motions:
        roster = carried(change.motions, tip, roster)
    elif change.merges_fork:
        if change.recovered_by is None or not roster.may_take_over(change.recovered_by):
            raise NotAllowed("A fork is merged by an admin, in a new generation.")
        roster = replace(roster, fork_merged_in=tip.number + 1)
    elif change.recovered_by is not None:
        if change.recovered_by in change.roster and roster.record_of(change.recovered_by) is None:
            roster = _with_heir(roster, change.roster[change.recovered_by], tip.number + 1)
        roster = _recovered(roster, change.recovered_by)
    return renumbered(roster) if change.starts_currency_epoch and is_scattered(roster) else roster


def with_wrapped_keys(roster: Roster, wrap: Callable[[DeviceId, ExchangeKey], bytes], earlier_secrets: bytes) -> Roster:
    """Returns the roster with every `UNWRAPPED` secret filled in."""

    def filled(holder: Holder) -> Holder:
        is_wrapped = holder.wrapped_secret != UNWRAPPED
        return holder if is_wrapped else replace(holder, wrapped_secret=wrap(holder.id, holder.exchange_key))

    members, keys = map(filled, roster.members), map(filled, roster.recovery_keys)
    earlier_secrets = earlier_secrets if roster.earlier_secrets == UNWRAPPED else roster.earlier_secrets
    return replace(roster, members=tuple(members), recovery_keys=tuple(keys), earlier_secrets=earlier_secrets)


def check_change(change: RosterChange, tip: Tip, proposer: DeviceId) -> None:
    expected, claimed = amended(tip, change), change.roster
    wrapped = {each.id: each.wrapped_secret for each in claimed.members}
    wrapped |= {each.id: each.wrapped_secret for each in claimed.recovery_keys}
    if claimed != with_wrapped_keys(expected, lambda id, _: wrapped.get(id, b""), claimed.earlier_secrets):
        raise NotAllowed("A roster is not the one that its grounds lead to.")
    if change.recovered_by is None and not may_propose(proposer, tip.roster, expected):
        raise NotAllowed("A new key epoch was not begun by an admin that stays one, or a guest handed out the key.")


def may_propose(proposer: DeviceId, old: Roster, new: Roster) -> bool:
    """Only an admin that stays one may begin a key epoch, since the proposer learns the new secret."""
    if not may_key_owners(old, proposer) and any(m.wrapped_secret == UNWRAPPED and not m.is_guest for m in new.members):
        return False
    return new.key_epoch == old.key_epoch or (old.is_admin(proposer) and new.is_admin(proposer))


def may_key_owners(roster: Roster, proposer: DeviceId) -> bool:
    """Nobody else can check what is wrapped for a device, so a guest could lock one of the owner's out."""
    return proposer not in roster or not roster[proposer].is_guest or roster.is_admin(proposer)


def is_moved_in(motion: Signed[Motion], tip: Tip) -> bool:
    """Whether a member signed the motion, in the volume and generation of `tip`."""
    moved_by = motion.body
    is_current = (moved_by.volume, moved_by.generation) == (tip.volume, tip.version.body.generation)
    return is_current and moved_by.mover in tip.roster and motion.is_authentic()


def carried(motions: Sequence[Signed[Motion]], tip: Tip, roster: Roster) -> Roster:
    """Returns the roster after motions that all ask the same. `roster` is the tip's, after the transfers recorded."""
    if not all(is_moved_in(motion, tip) and motion.body.action == motions[0].body.action for motion in motions):
        raise NotAllowed("A motion is not a member's.")
    movers = [motion.body.mover for motion in motions]
    if not isinstance(motions[0].body.action, Loan):
        if len(motions) > 1:  # the others would count as carried, and have no effect
            raise NotAllowed("Only a loan takes more than one motion.")
    elif not roster.is_quorum(roster.units_of(movers)):
        raise NotAllowed("Too few voters agree to a loan.")
    return effect_of(motions[0].body, tip, roster)


def require_admin(roster: Roster, device: DeviceId) -> None:
    if not roster.is_admin(device):
        admins = ", ".join(member.name for member in roster.members if member.role is Role.ADMIN)
        raise NotAllowed(f"Only an admin can do that; run it on {admins}.")


def effect_of(motion: Motion, tip: Tip, roster: Roster) -> Roster:
    """Returns the roster after one motion, or raises NotAllowed."""
    mover, action = motion.mover, motion.action
    if isinstance(action, AdminAction):
        require_admin(roster, mover)
    if isinstance(action, Loan | Recall) and action.epoch != tip.version.body.currency_epoch:
        raise NotAllowed("The weights have changed since; try again.")
    match action:
        case RoleChange():
            return _appointed(roster, action)
        case Revocation():
            return _revoked(roster, action, tip.number + 1)
        case KeyExport():
            return _with_key(roster, action, mover)
        case NewPolicy(policy, at_ns):
            thinnings = with_thinning(roster.thinnings, ThinningPass(roster.retention, at_ns, tip.number))
            thinnings = with_thinning(thinnings, ThinningPass(policy, at_ns, tip.number))
            return replace(roster, retention=policy, thinnings=thinnings)
        case NewRelay(relay):
            if relay == roster.relay:
                raise AlreadySo("That is the volume's relay already.")
            return replace(roster, relay=relay)
        case Closing(is_closed):
            if is_closed == roster.is_closed:
                raise AlreadySo("That is so already.")
            return replace(roster, is_closed=is_closed)
        case Nesting(folder):
            return _with_nested(roster, folder)
        case Ruling():
            return _ruled(roster, action, tip.number)
        case NewPurge():
            return _with_purge(roster, action, mover, tip.number + 1)
        case Retirement():
            return _without(roster, mover, tip.number + 1)
        case Loan():
            return _lent(roster, action)
        case Recall():
            if action.transfers != roster[mover].transfers or not roster[mover].lent:
                raise NotAllowed("None of this device's weight is lent.")
            return moved(roster, roster[mover].lent, mover)
        case Gift():
            count = len(roster[mover].units) if action.is_loan else action.count  # a proxy gets all that there is now
            units = units_to_give(roster, mover, action.receiver, count, is_loan=action.is_loan)
            if action.is_loan and roster[action.receiver].lent:  # two such motions may have crossed
                raise NotAllowed(f"{roster.name_of(action.receiver)}'s own weight is lent; choose another proxy.")
            return moved(roster, units, action.receiver, lender=mover if action.is_loan else None)


def units_to_give(roster: Roster, giver: DeviceId, receiver: DeviceId, count: int, *, is_loan: bool) -> WeightUnits:
    """Chooses the units for a transfer. Borrowed units may be lent on, but not given."""
    _check_may_vote(_member(roster, receiver))
    if receiver == giver:
        raise NotAllowed(f"This device is {roster.name_of(giver)}; name another.")
    available = roster[giver].units if is_loan else roster[giver].units & roster.owned_by(giver)
    if not 0 < count <= len(available):
        has = f"{len(available) / TOTAL_UNITS:.2%} of the weight" if available else "no weight"
        raise NotAllowed(f"This device has {has} to hand over; see `oceanfs-ctl members`.")
    return available.first(count)


def _member(roster: Roster, device: DeviceId) -> Member:
    if device not in roster:
        raise NotAllowed(f"{roster.name_of(device)} is no longer a member; see `oceanfs-ctl members`.")
    return roster[device]


def _check_may_vote(member: Member) -> None:
    if member.lazy:
        raise NotAllowed(f"{member.name} is lazy, and only a device that keeps everything can do that; choose another.")


def _with_nested(roster: Roster, folder: NestedFolder) -> Roster:
    if (known := roster.nested_folder(folder.volume)) is not None:
        if known.ended or replace(known, ended=True) != folder:
            raise AlreadySo("That directory is shared or unshared already.")
        return replace(roster, nested=tuple(folder if each is known else each for each in roster.nested))
    if any(each.directory == folder.directory and not each.ended for each in roster.nested):
        raise NotAllowed("Another device has just shared that directory; run this again.")
    if len(roster.nested) >= MAX_NESTED_FOLDERS:
        raise NotAllowed(f"A folder takes {MAX_NESTED_FOLDERS} shared directories in all; share from another folder.")
    return replace(roster, nested=(*roster.nested, folder))


def _ruled(roster: Roster, action: Ruling, newest: int) -> Roster:
    old, floor = roster.rulings, action.restored_floor
    if not (floor or 0) <= action.up_to <= newest:
        raise NotAllowed("A ruling names a version that does not exist yet.")
    if floor is None:
        new = replace(old, confirmed_up_to=max(old.confirmed_up_to, action.up_to))
    else:
        new = replace(old, undone_up_to=max(old.undone_up_to, action.up_to), floor=max(old.floor, floor))
    purges = tuple(each for each in roster.purges if each.number not in action.undone_purges)
    if (new, purges) == (old, roster.purges):
        raise AlreadySo("An admin has decided that already; see `oceanfs-ctl status`.")
    return replace(roster, rulings=new, purges=purges)


def _with_purge(roster: Roster, action: NewPurge, mover: DeviceId, number: int) -> Roster:
    if not roster.may_write(mover) or action.below >= number:
        raise NotAllowed("A purge is made by a writer, of versions that have been replaced.")
    if action.earlier != len(roster.purges):
        raise NotAllowed("Another purge was made or undone meanwhile; try again.")
    if len(roster.purges) >= MAX_PURGES:
        raise NotAllowed(f"A volume takes at most {MAX_PURGES:,} purges; use `oceanfs-ctl retention --drop-history`.")
    purge = Purge(number, action.below, action.index, mover, roster.is_admin(mover))
    return replace(roster, purges=(*roster.purges, purge))


def _appointed(roster: Roster, action: RoleChange) -> Roster:
    member, before = _member(roster, action.device), roster
    if action.votes and not roster.owned_by(member.id):
        _check_may_vote(member)
        roster = with_share_for(roster, member.id)
    elif action.votes is False and (member.units or member.lent):
        others = [voter.id for voter in roster.voters if voter.id != member.id]
        if not others:
            raise NotAllowed(f"{member.name} is the only voter; make another one a voter first.")
        roster = spread(roster, member.id, others, as_loan=False)
    if action.role is not None and action.role is not member.role:
        _check_not_last_admin(roster, member)
        if not action.role.holds_key:
            _check_may_vote(member)
        wrapped = (member.wrapped_secret or UNWRAPPED) if action.role.holds_key else b""
        roster = roster.with_member(replace(roster[member.id], role=action.role, wrapped_secret=wrapped))
        if member.role.holds_key and not action.role.holds_key:
            roster = _rekeyed(_without_keys_on(roster, member.id, exported_too=False))
    if roster == before:
        raise AlreadySo(f"{member.name} is that already; see `oceanfs-ctl members`.")
    return roster


def _check_not_last_admin(roster: Roster, member: Member) -> None:
    if [each for each in roster.members if each.role is Role.ADMIN] == [member]:
        raise NotAllowed(
            f"{member.name} is the only admin; first run `oceanfs-ctl members set DEVICE --role admin` for another."
        )


def _without(roster: Roster, device: DeviceId, number: int) -> Roster:
    member = _member(roster, device)
    _check_not_last_admin(roster, member)
    own_first = sorted(roster.members, key=lambda each: each.is_guest)
    keepers = [each.id for each in own_first if each.id != device and not each.lazy]
    if not keepers:
        raise NotAllowed(f"Only {member.name} holds every file; first invite another device that is not lazy.")
    roster = spread(roster, device, [each for each in keepers if roster[each].units] or keepers[:1], as_loan=False)
    departure = Departure(replace(roster[device], wrapped_secret=b""), number)
    members = tuple(each for each in roster.members if each.id != device)
    return replace(roster, members=members, departed=(*roster.departed, departure))


def _revoked(roster: Roster, action: Revocation, number: int) -> Roster:
    """A device that has retired still has the secret, so it too can be revoked.

    So can one that never joined a shared folder, if that took a recovery key of its making from the parent.
    """
    has_made_key = any(key.made_by == action.device for key in roster.recovery_keys)
    if action.device in roster or (roster.departure_of(action.device) is None and not has_made_key):
        roster = _without(roster, action.device, number)
    return _rekeyed(_without_keys_on(roster, action.device, exported_too=action.with_keys))


def _without_keys_on(roster: Roster, device: DeviceId, *, exported_too: bool) -> Roster:
    kept = (key for key in roster.recovery_keys if key.made_by != device or (key.is_exported and not exported_too))
    return replace(roster, recovery_keys=tuple(kept))


def _rekeyed(roster: Roster) -> Roster:
    members = tuple(replace(each, wrapped_secret=UNWRAPPED if each.role.holds_key else b"") for each in roster.members)
    keys = tuple(replace(key, wrapped_secret=UNWRAPPED) for key in roster.recovery_keys)
    epoch = roster.key_epoch + 1
    return replace(roster, members=members, recovery_keys=keys, key_epoch=epoch, earlier_secrets=UNWRAPPED)


def _with_key(roster: Roster, action: KeyExport, mover: DeviceId) -> Roster:
    known, maker = roster.recovery_key(action.key), action.made_by or mover
    if maker != mover and not roster.is_shared:
        raise NotAllowed("Only a shared folder takes a recovery key that another device made.")
    if known is not None and (known.is_exported or known.made_by != maker):
        raise NotAllowed("That recovery key has been exported already.")
    if known is None and (len(roster.recovery_keys) >= MAX_RECOVERY_KEYS or action.key in roster):
        raise NotAllowed(f"A volume has at most {MAX_RECOVERY_KEYS} recovery keys; copy a file that you exported.")
    key = replace(known or RecoveryKey(action.key, action.exchange_key, UNWRAPPED, maker), is_exported=True)
    return replace(roster, recovery_keys=(*(each for each in roster.recovery_keys if each is not known), key))


def _lent(roster: Roster, action: Loan) -> Roster:
    absent = _member(roster, action.absent)
    if not absent.units:
        raise NotAllowed(f"{absent.name} holds no weight; see `oceanfs-ctl members`.")
    if action.proxy is not None:
        _check_may_vote(_member(roster, action.proxy))
        if action.proxy == absent.id:
            raise NotAllowed(f"{absent.name} cannot stand in for itself; name another device.")
        return spread(roster, absent.id, [action.proxy], as_loan=True)
    others = [voter.id for voter in roster.voters if voter.id != absent.id]
    # Liars are lent to like anyone else, so as many as were survived before must still be: f takes 3f + 1 voters.
    enough_for_liars = max(MIN_BYZANTINE_VOTERS, (len(roster.owners) - 1) // 3 * 3 + 1)
    if len(others) < (enough_for_liars if roster.byzantine else AUTOMATIC_VOTERS):
        raise NotAllowed("Too few voters would be left.")
    after = spread(roster, absent.id, others, as_loan=True)
    heavier = [after[each].units for each in others if after[each].units != roster[each].units]
    if not all(roster.is_quorum(ALL_UNITS - units) for units in heavier):
        raise NotAllowed("One voter would become indispensable.")
    return after


def _with_heir(roster: Roster, claimed: Member, number: int) -> Roster:
    """A device that recovers from an archive admits itself. It chooses its name and its exchange key, and no more."""
    if len(roster.members) >= MAX_MEMBERS or roster.recovery_key(claimed.id) is not None:
        raise NotAllowed("The volume has no place for this device; recover it on one of its members.")
    name = free_name(roster, claimed.name)
    heir = Member(claimed.id, name, Role.ADMIN, WeightUnits(), claimed.exchange_key, UNWRAPPED, None, joined=number)
    return with_newcomer(roster, heir)


def _recovered(roster: Roster, device: DeviceId) -> Roster:
    """Gives one device all the weight. The others stay members, so that any that return can follow it."""
    _check_may_vote(_member(roster, device))
    members = tuple(replace(each, units=WeightUnits(), lent=WeightUnits()) for each in roster.members)
    roster = replace(roster, members=members, expected_voters=0)
    return _rekeyed(roster.with_member(replace(roster[device], role=Role.ADMIN, units=ALL_UNITS)))
