"""How the fixed stock of units is shared out. Every function that takes a roster returns one with all units in it."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from oceanfs.history.invitation import AUTOMATIC_VOTERS
from oceanfs.history.roster import Member, Roster
from oceanfs.history.units import ALL_UNITS, TOTAL_UNITS, WeightUnits, union
from oceanfs.keys.identity import DeviceId

MAX_EDGES = 64
"""Units that are more scattered than this are numbered afresh at the next chance."""


def share_with_newcomer(holdings: Sequence[WeightUnits], voters: int = 0) -> list[WeightUnits]:
    """Returns the holdings, the newcomer's last, after it has taken an equal share from the heaviest voters.

    Units left over by the division stay with the oldest voters, so of two the founder is the heavier. With more
    `voters` expected than there are, the share is what each will have in the end.
    """
    to_keep = TOTAL_UNITS - TOTAL_UNITS // max(len(holdings) + 1, voters)
    sizes = [len(units) for units in holdings]

    def kept_under(ceiling: int) -> int:
        return sum(min(size, ceiling) for size in sizes)

    ceiling = bisect_left(range(TOTAL_UNITS + 1), to_keep, key=kept_under) - 1
    favoured = [place for place, size in enumerate(sizes) if size > ceiling][: to_keep - kept_under(ceiling)]
    kept = [units.first(ceiling + (place in favoured)) for place, units in enumerate(holdings)]
    return [*kept, union(holdings) - union(kept)]


def level_up(sizes: Sequence[int], units: WeightUnits) -> list[WeightUnits]:
    """Deals units to the lightest holders first, so that they come out as equal as they can."""

    def needed_for(floor: int) -> int:
        return sum(max(floor - size, 0) for size in sizes)

    floor = bisect_left(range(TOTAL_UNITS + 2), len(units) + 1, key=needed_for) - 1
    favoured = [place for place, size in enumerate(sizes) if size <= floor][: len(units) - needed_for(floor)]
    shares = []
    for place, size in enumerate(sizes):
        shares.append(units.first(max(floor - size, 0) + (place in favoured)))
        units -= shares[-1]
    return shares


def surplus(mine: int, theirs: int, my_target: float, their_target: float, voters: int) -> int:
    """Returns how many units to give so that two voters share theirs as their targets do: Deno's exchange.

    It never costs the giver its vote, nor gives one of three or more half the weight.
    """
    fair = round((mine + theirs) * my_target / (my_target + their_target))
    room = TOTAL_UNITS // 2 - theirs if voters >= AUTOMATIC_VOTERS else TOTAL_UNITS
    return max(min(mine - fair, mine - 1, room), 0)


def due_to_proxy(roster: Roster, device: DeviceId, proxy: DeviceId) -> int:
    """Only an owner lends, and never to a lender, or devices that name each other would pass the weight round."""
    return len(roster[device].units) if roster.owned_by(device) and not roster[proxy].lent else 0


def moved(roster: Roster, units: WeightUnits, receiver: DeviceId, *, lender: DeviceId | None = None) -> Roster:
    """Returns the roster with the units in other hands. Units on loan stay on loan until they reach their owner."""
    owed = roster.owned_by(lender) & units if lender is not None else WeightUnits()

    def after(member: Member) -> Member:
        if member.id == receiver:
            return replace(member, units=member.units | units, lent=member.lent - units)
        if not member.units & units:
            return member
        lent = member.lent | owed if member.id == lender else member.lent
        return replace(member, units=member.units - units, lent=lent)

    return replace(roster, members=tuple(map(after, roster.members)))


def spread(roster: Roster, device: DeviceId, among: Sequence[DeviceId], *, as_loan: bool) -> Roster:
    """Returns the roster with all that a device holds shared among others."""
    shares = level_up([len(roster[each].units) for each in among], roster[device].units)
    for receiver, share in zip(among, shares, strict=True):
        roster = moved(roster, share, receiver, lender=device if as_loan else None)
    return roster if as_loan else roster.with_member(replace(roster[device], lent=WeightUnits()))


def with_share_for(roster: Roster, device: DeviceId) -> Roster:
    """Makes a device a voter. Its share comes out of what the others own, whoever holds that for now."""
    owned = [roster.owned_by(owner.id) for owner in roster.owners]
    share = share_with_newcomer(owned, roster.expected_voters)[-1]
    members = tuple(replace(each, lent=each.lent - share) if each.lent else each for each in roster.members)
    return moved(replace(roster, members=members), share, device)


def assert_conserved(before: Roster, after: Roster) -> None:
    """`before` is tested too, since a device that joins takes its first roster on trust."""
    assert _is_partition(after) or not _is_partition(before), "Every unit has exactly one holder."


def _is_partition(roster: Roster) -> bool:
    held = [voter.units for voter in roster.voters]
    return sum(map(len, held)) == len(union(held)) == TOTAL_UNITS


def is_scattered(roster: Roster) -> bool:
    edges = sum(len(member.units.edges) + len(member.lent.edges) for member in roster.members)
    return edges > MAX_EDGES + 4 * len(roster.owners)


def renumbered(roster: Roster) -> Roster:
    """Gives the same weights and loans consecutive units. Only a version that cancels unrecorded transfers may."""
    lenders, left = [member for member in roster.members if member.lent], ALL_UNITS
    held: defaultdict[DeviceId, WeightUnits] = defaultdict(WeightUnits)
    lent: defaultdict[DeviceId, WeightUnits] = defaultdict(WeightUnits)
    for holder in roster.voters:
        held[holder.id] = run = left.first(len(holder.units))
        left -= run
        for lender in lenders:
            part = run.first(len(holder.units & lender.lent))
            lent[lender.id] |= part
            run -= part
    return replace(roster, members=tuple(replace(m, units=held[m.id], lent=lent[m.id]) for m in roster.members))
