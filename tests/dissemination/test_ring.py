import random
from collections import Counter
from collections.abc import Container
from dataclasses import replace

import pytest

from oceanfs.dissemination.chooser import TreePlace
from oceanfs.dissemination.link_map import LinkMap, Links
from oceanfs.dissemination.ring import partners, ring_after, would_call
from oceanfs.history.roster import Role, Roster, aguid_for
from oceanfs.history.units import WeightUnits
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed, sign
from testkit.signing import holdings, identity, member

VOLUME = aguid_for("test", identity("d0").id)


def roster_of(size: int, lazy: Container[int] = ()) -> Roster:
    units = [*holdings([1, 1, 1]), *[WeightUnits()] * (size - 3)]
    return Roster(tuple(replace(member(f"d{n}", units[n], Role.WRITER), lazy=n in lazy) for n in range(size)))


def links(name: str, *neighbours: DeviceId, serial: int = 1) -> Signed[Links]:
    return sign(identity(name), Links(VOLUME, identity(name).id, serial, neighbours, 0))


def connections(roster: Roster, away: set[DeviceId]) -> set[frozenset[DeviceId]]:
    present = [each.id for each in roster.members if each.id not in away]
    return {frozenset((one, other)) for one in present for other in partners(roster, one, away.__contains__) - away}


def is_one_group(roster: Roster, away: set[DeviceId]) -> bool:
    link_map, pairs, present = LinkMap(), connections(roster, away), [m for m in roster.members if m.id not in away]
    for each in present:
        assert link_map.hear(links(each.name, *{d for pair in pairs if each.id in pair for d in pair}), VOLUME, roster)
    return link_map.routes([present[0].id], ()).keys() == {each.id for each in present}


@pytest.mark.parametrize("size", [5, 20, 200])
def test_connections_per_device_do_not_grow_with_the_volume(size: int) -> None:
    assert max(Counter(device for pair in connections(roster_of(size), set()) for device in pair).values()) <= 4


def test_those_present_stay_one_group_whoever_is_away() -> None:
    roster, chance = roster_of(12, lazy=range(8, 12)), random.Random(0)
    for _ in range(50):
        away = {each.id for each in chance.sample(roster.members, chance.randrange(12))}
        assert is_one_group(roster, away)


def test_a_member_that_was_skipped_is_still_called() -> None:
    roster = roster_of(8)
    own = roster.members[-1].id
    order = ring_after(roster, own)
    assert partners(roster, own, set(order[:2]).__contains__) == set(order[:3])


def test_a_device_knows_who_would_call_it() -> None:
    roster = roster_of(8)
    caller = roster.members[-1].id
    first, second, *_ = ring_after(roster, caller)
    places = {each.id: TreePlace() for each in roster.members}
    assert [each for each in ring_after(roster, caller) if would_call(roster, caller, each, places)] == [first]
    assert would_call(roster, caller, second, {each: TreePlace() for each in places if each != first})
    assert not would_call(roster, caller, first, places | {caller: TreePlace(parent=roster.members[0].id, depth=1)})
    assert not would_call(roster, caller, first, {first: TreePlace()})


def test_a_lazy_member_is_called_only_when_no_other_answers() -> None:
    roster = roster_of(6, lazy=[3, 4])
    assert [roster[each].lazy for each in ring_after(roster, roster.members[5].id)] == [False] * 3 + [True] * 2


def test_the_link_map_takes_only_a_members_own_newest_word() -> None:
    link_map, roster, other = LinkMap(), roster_of(3), identity("d1").id
    assert link_map.hear(links("d0", other, serial=2), VOLUME, roster)
    assert not link_map.hear(links("d0", serial=1), VOLUME, roster)
    assert not link_map.hear(links("stranger"), VOLUME, roster)
    assert not link_map.hear(links("d0", serial=3), aguid_for("another", other), roster)
    assert link_map.neighbours(identity("d0").id) == (other,)
