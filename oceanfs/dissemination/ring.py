"""Rumor's adaptive ring: each device keeps one connection, to the next member that answers.

So it has about two, however many members there are. Voters also connect to each other, since a commit waits on them.
Where the dissemination tree already leads to that next member, no other connection is needed.
"""

from collections.abc import Callable, Container, Mapping

from oceanfs.dissemination.chooser import TreePlace
from oceanfs.history.roster import Roster
from oceanfs.keys.identity import DeviceId


def ring_after(roster: Roster, own: DeviceId) -> list[DeviceId]:
    """Returns the other members in the order to try them. Lazy ones are last: they must fetch what they relay."""
    others = (member for member in roster.members if member.id != own)
    return [member.id for member in sorted(others, key=lambda member: (member.lazy, member.id < own, member.id))]


def partners(
    roster: Roster, own: DeviceId, is_away: Callable[[DeviceId], bool], in_tree: Container[DeviceId] = ()
) -> set[DeviceId]:
    """Returns whom to call. That includes those that were skipped, so that one which returns takes its place again."""
    wanted = {voter.id for voter in roster.voters if voter.id != own} if roster[own].units else set()
    for device in ring_after(roster, own):
        if device in in_tree:
            break
        wanted.add(device)
        if not is_away(device):
            break
    return wanted


def would_call(roster: Roster, caller: DeviceId, own: DeviceId, places: Mapping[DeviceId, TreePlace]) -> bool:
    """Whether the ring has `caller` call this device. `places` covers the members in reach, including these two."""
    place = places.get(caller)
    if place is None or caller not in roster:
        return False
    is_in_tree = place.depth is not None and (place.parent or any(each.parent == caller for each in places.values()))
    return own in partners(roster, caller, lambda device: device not in places, places if is_in_tree else ())
