"""Rumor's adaptive ring: each device keeps one connection, to the next member that answers.

So it has about two, however many members there are. Voters also connect to each other, since a commit waits on them.
Where the dissemination tree already leads to that next member, no other connection is needed.
"""

from collections.abc import Callable, Container, Mapping

from oceanfs.dissemination.choosing import Seat
from oceanfs.history.roster import Roster
from oceanfs.keys.identity import DeviceId


def ring_after(roster: Roster, own: DeviceId) -> list[DeviceId]:
    """The other members, in the order to try them. Lazy ones come last: they would have to fetch what they relay."""
    others = (member for member in roster.members if member.id != own)
    return [member.id for member in sorted(others, key=lambda member: (member.lazy, member.id < own, member.id))]


def partners(
    roster: Roster, own: DeviceId, is_away: Callable[[DeviceId], bool], in_tree: Container[DeviceId] = ()
) -> set[DeviceId]:
    """Includes those that were skipped, so that one which returns takes its place again."""
    wanted = {voter.id for voter in roster.voters if voter.id != own} if roster[own].units else set()
    for device in ring_after(roster, own):
        if device in in_tree:
            break
        wanted.add(device)
        if not is_away(device):
            break
    return wanted


def would_call(roster: Roster, caller: DeviceId, own: DeviceId, seats: Mapping[DeviceId, Seat]) -> bool:
    """Whether the ring has `caller` call this device. `seats` are those of the members in reach, with both of these."""
    seat = seats.get(caller)
    if seat is None or caller not in roster:
        return False
    is_in_tree = seat.depth is not None and (seat.parent or any(each.parent == caller for each in seats.values()))
    return own in partners(roster, caller, lambda device: device not in seats, seats if is_in_tree else ())
