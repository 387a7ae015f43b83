"""Three real voters, which want to be connected to each other."""

from contextlib import closing

import pytest

from oceanfs.blocks.table import Table
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.location.messages import Envelope, Find, Put, PutReply, Reply
from oceanfs.location.records import Addresses, DhtRecord, key_of
from oceanfs.net.messages import RoutedEnvelope, Unrecognised
from testkit.devices import Fleet, free_address, wait_for
from tests.trust.callers import answers_until_dropped, enrol, hello_to, identity_of, store_of


@pytest.fixture(scope="module")
def _three(tmp_path_factory, fuse):
    with closing(Fleet(tmp_path_factory.mktemp("location"))) as fleet:
        ann = fleet.founder()
        for name in ("bob", "cat"):
            fleet.invited(ann, name, voter=True)
        yield fleet


@pytest.fixture
def three(_three):
    with _three.watched():
        wait_for(lambda: all(len(device.neighbours()) == 2 for device in _three.devices[:3]), "a triangle")
        yield _three.devices[:3]


def test_two_members_that_both_moved_find_each_other_through_a_third(three):
    _, bob, cat = three
    for device in (bob, cat):
        device.go_offline()
    for device in (bob, cat):
        device.configure("listen", free_address())
        device.go_online()
    wait_for(lambda: "cat" in bob.neighbours(), "the two to meet")
    assert "the DHT has a new address for cat" in bob.log() or "the DHT has a new address for bob" in cat.log()


def test_another_member_says_where_the_fragments_are_even_with_the_archiver_stopped(three, tmp_path):
    ann, bob, cat = three
    bob.client.archive_set(1, targets := (str(tmp_path / "one"), str(tmp_path / "two")))
    version = bob.client.archive_now().version
    wait_for(lambda: [each.version for each in cat.client.archive_status().others] == [version], "the record")
    assert bob.client.archive_status().others == ()
    bob.stop()
    try:
        wait_for(lambda: "bob" not in ann.connected() | cat.connected(), "bob to be missed")
        line = f"bob has archived up to version {version}, on any 1 of: {', '.join(targets)}"
        assert line in ann.ctl("archive", "status").stdout
        with store_of(bob) as store:
            assert identity_of(bob).id in {
                each.body.signer for each in Table(store, "location", Signed[DhtRecord]).values()
            }
    finally:
        bob.start()


def test_a_member_is_answered_but_cannot_forge_and_a_stranger_gets_nothing(three, _three):
    ann, bob, _ = three
    enrol(dan := _three.device("dan"), ann.client.invite("reader", voter=False))
    member, volume, victim = identity_of(dan), bytes.fromhex(ann.status().volume), Addresses(identity_of(bob).id)

    def is_reply(message):
        """The daemon also sends requests of its own to a member that has just come into reach."""
        return isinstance(message, RoutedEnvelope) and isinstance(message.envelope.body, Reply)

    def ask(caller, request):
        routed = RoutedEnvelope(identity_of(ann).id, 1, member.id, Envelope(7, request))
        return answers_until_dropped(ann, caller, hello_to(ann), routed, or_until=is_reply)

    find = Find(key_of(volume, victim), (bytes(32),), 4)
    assert [type(each) for each in ask(Identity.generate(), find)] == [Unrecognised]
    assert identity_of(bob).id in ask(member, find)[-1].envelope.body.contacts[0]
    for author in (member.id, victim.device):
        assert ask(member, Put(sign(member, DhtRecord(volume, author, 99, victim))))[-1].envelope == Envelope(
            7, PutReply(False)
        )
