from dataclasses import replace

import pytest

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.roster import Member, aguid_for
from oceanfs.history.units import ALL_UNITS
from oceanfs.history.update import is_from_writer
from oceanfs.keys.signed import sign


def test_only_admins_and_writers_publish_updates(ledger):
    accepted = [name for name in ledger.devices if is_from_writer(ledger.update(name), ledger.volume, ledger.roster)]
    assert accepted == ["a", "b", "c"]


def test_an_update_counts_only_in_its_volume_and_from_its_writer(ledger):
    update = ledger.update("a")
    assert not is_from_writer(update, aguid_for("other", update.body.writer), ledger.roster)
    assert not is_from_writer(sign(ledger.devices["b"], update.body), ledger.volume, ledger.roster)


def test_a_voter_named_twice_counts_once_and_a_stranger_not_at_all(ledger):
    voter, stranger = ledger.devices["a"].id, ledger.devices["stranger"].id
    assert ledger.roster.units_of([voter, voter, stranger]) == ALL_UNITS
    assert not ledger.roster.units_of([stranger, ledger.devices["b"].id])
    assert [member.id for member in ledger.roster.voters] == [voter]


@pytest.mark.parametrize("name", ["", "-a", "a b", "a/b", "..", "a\n", "é", "a" * 33])
def test_a_received_member_must_have_a_name_that_suits_files_and_branches(ledger, name):
    member = replace(ledger.roster.members[0])
    object.__setattr__(member, "name", name)
    with pytest.raises(Malformed, match="device name"):
        decode(Member, encode(member))
