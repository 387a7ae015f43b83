"""What a guest of a shared directory can and cannot be in its roster."""

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from oceanfs.blocks.store import Store
from oceanfs.commands.nesting.voters import shortfalls
from oceanfs.consensus.joining import Newcomer
from oceanfs.history.roster import UNWRAPPED, Departure, Role, Roster
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import sign
from oceanfs.ledger.founding import found_volume
from oceanfs.ledger.invitations import Invitations
from oceanfs.ledger.ledger import Ledger
from oceanfs.voting.amendments import may_propose
from oceanfs.voting.currency import with_share_for
from oceanfs.voting.membership import NotAdmissible, check_admission, roster_with


class SharedVolume:
    """A nested volume that ann has just founded."""

    def __init__(self, store: Store) -> None:
        self.ann = Identity.generate()
        found_volume(store, self.ann, "ann", time.time_ns(), sharing_salt=b"salt")
        self.tip, self._invitations = (ledger := Ledger(store)).tip, Invitations(self.ann, store, ledger)

    def guest(self, name: str) -> Newcomer:
        return Newcomer(Identity.generate(), self._invitations.make(Role.WRITER, None, 60, (), None), name, True)

    def with_guest(self, roster: Roster, name: str) -> Roster:
        return roster_with(roster, self.guest(name).request().admission.body, b"wrapped")

    def with_own(self, roster: Roster, name: str, wrapped: bytes = b"wrapped") -> Roster:
        member = replace(roster.members[0], id=Identity.generate().id, name=name)
        return roster_with(roster, self._invitations.admission_of(member).body, wrapped)


@pytest.fixture
def volume(tmp_path: Path) -> Iterator[SharedVolume]:
    with closing(Store(tmp_path / "store")) as store:
        yield SharedVolume(store)


def test_a_guest_joins_only_with_a_key_that_it_has(volume: SharedVolume) -> None:
    guest, other = volume.guest("gus"), Identity.generate()
    check_admission(admission := guest.request().admission, volume.tip)
    for change in ({"device": other.id}, {"exchange_key": other.exchange_key}, {"claim": None}):
        altered = sign(Identity(guest.token.one_time_seed), replace(admission.body, **change))
        with pytest.raises(NotAdmissible, match="not signed by the device"):
            check_admission(altered, volume.tip)


def test_a_guest_cannot_have_the_name_of_an_owners_device_that_has_left(volume: SharedVolume) -> None:
    ann, laptop = volume.with_own(volume.tip.roster, "laptop").members
    roster = replace(volume.tip.roster, members=(ann,), departed=(Departure(laptop, 2),))
    assert volume.with_guest(roster, "laptop").members[-1].name == "laptop-2"
    assert volume.with_own(roster, "laptop").members[-1].name == "laptop"


def test_a_guest_does_not_wrap_the_key_for_an_owners_device(volume: SharedVolume) -> None:
    roster = volume.with_guest(volume.tip.roster, "gus")
    later = volume.with_own(roster, "laptop", UNWRAPPED)
    assert [may_propose(each.id, roster, later) for each in roster.members] == [True, False]


def test_a_guest_that_is_made_a_voter_keeps_its_weight(volume: SharedVolume) -> None:
    own = volume.with_own(volume.tip.roster, "laptop")
    roster = volume.with_guest(own, "gus")
    ann, laptop, gus = (each.id for each in roster.members)
    assert not roster[gus].units
    lacking = shortfalls(with_share_for(roster, gus), with_share_for(own, laptop))
    assert lacking == pytest.approx({ann: -TOTAL_UNITS / 4, laptop: TOTAL_UNITS / 4}, abs=2)
