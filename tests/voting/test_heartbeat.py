from dataclasses import replace

from oceanfs.history.motion import Loan
from oceanfs.history.transfer import Promise
from oceanfs.voting.heartbeat import Heartbeat, up_to_date_units
from oceanfs.voting.holdings import Holdings
from testkit.signing import identity
from tests.voting.group import LOW, Group

GROUP = Group(a=1, b=1, c=1)


def beat(name, **changes):
    return replace(Heartbeat(GROUP.tip.volume, 0, identity(name).id, bytes(16), 0, GROUP.units(name)), **changes)


def vouched(*heartbeats, group=GROUP, transfers=()):
    return up_to_date_units(heartbeats, Holdings(group.tip, transfers))


def test_voters_at_the_tip_vouch_for_it_once_each():
    assert vouched(beat("a"), beat("a"), beat("b")) == GROUP.units("ab")


def test_a_voter_that_has_ratified_since_or_is_in_another_generation_does_not():
    assert not vouched(beat("a", newest=1), beat("b", generation=1))


def test_nobody_vouches_with_anothers_units():
    everything = GROUP.units("abc")
    assert vouched(beat("a", units=everything), beat("z", units=everything)) == GROUP.units("a")


def test_units_that_have_moved_vouch_only_through_a_holder_that_knows_it_has_them():
    transfers = [GROUP.gives("a", "b", GROUP.units("a"))]
    assert vouched(beat("a"), beat("b"), transfers=transfers) == GROUP.units("b")
    assert vouched(beat("b", units=GROUP.units("ab")), transfers=transfers) == GROUP.units("ab")


def test_a_voter_that_is_behind_does_not_vouch_with_units_that_ratified_while_they_were_lent():
    lent, units = GROUP.after("bc", Loan(0, identity("a").id, identity("b").id)), GROUP.units("a")
    returned = lent.gives("b", "a", units, Promise(units, 0, True, 0, LOW))
    assert not vouched(beat("a"), group=lent, transfers=[returned])
    assert vouched(beat("a"), group=lent, transfers=[lent.gives("b", "a", units)]) == units
