from contextlib import closing

import pytest

from oceanfs.blocks.store import Store
from oceanfs.history.roster import Roster
from oceanfs.net.address import Address
from oceanfs.overlay.declared_addresses import groups_of, to_declare, usable
from oceanfs.peers.addresses import AddressBook
from testkit.simulation.dht.population import identity, member

OWN, OTHER = identity(0).id, identity(1).id
ROSTER = Roster((member(identity(0)), member(identity(1))))
OLD, NEW, LOCAL = Address("192.0.2.1", 1), Address("198.51.100.2", 2), Address("127.0.0.1", 3)


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "store")) as store:
        yield store


def test_hearsay_introduces_a_member_and_only_its_own_word_moves_it(store):
    book = AddressBook(store, OWN)
    for address in (OLD, NEW):
        book.note_heard({OWN: (address,), OTHER: (address,)}, ROSTER)
    assert (book.of(OWN), book.of(OTHER)) == ((NEW, OLD), (OLD,))
    assert book.note_declared(OTHER, [NEW])
    assert not book.note_declared(OTHER, [OLD])
    assert AddressBook(store).of(OTHER) == (NEW, OLD)


def test_a_sighting_is_tried_first_and_kept_only_once_it_has_answered(store):
    book = AddressBook(store, OWN)
    book.note_found(OTHER, OLD)
    book.note_sighted(OTHER, (NEW,))
    assert (book.of(OTHER), AddressBook(store).of(OTHER)) == ((NEW, OLD), (OLD,))
    book.note_found(OTHER, OLD)
    assert book.of(OTHER) == (OLD,)


def test_a_device_declares_where_it_listens_and_then_where_it_is_seen():
    assert to_declare(OLD, [NEW, LOCAL, OLD]) == [OLD, NEW]
    assert (groups_of(OLD), groups_of(Address("a.example", 1))) == (("192.0.2.0/24", "anywhere"), ("anywhere",))


def test_loopback_is_believed_only_of_a_device_on_this_machine():
    assert usable([str(NEW), "no address", str(LOCAL)], ["127.0.0.1"]) == [NEW]
    assert (usable([str(LOCAL)], [OLD.host]), usable([str(LOCAL)], ["127.0.0.1"])) == ([], [LOCAL])
