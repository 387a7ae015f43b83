from dataclasses import replace

import pytest

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.roster import Roster
from oceanfs.keys.signed import sign
from oceanfs.location.messages import Envelope, Find, Put, PutReply
from oceanfs.location.record_store import MAX_RECORDS, MAX_RECORDS_BY_AUTHOR, RecordStore
from oceanfs.location.records import (
    MAX_RECORD_BYTES,
    Addresses,
    ArchiveLocation,
    DhtRecord,
    HolderList,
    is_valid,
    key_of,
)
from testkit.simulation.dht.population import VOLUME, identity, member

ANN, BOB, LAZY, STRANGER = map(identity, range(4))
ROSTER = Roster((member(ANN), member(BOB), member(LAZY, lazy=True)))


def record(author, value, version=1, volume=VOLUME):
    return sign(author, DhtRecord(volume, author.id, version, value))


def at(address, version):
    return record(ANN, Addresses(ANN.id, (address,)), version)


@pytest.fixture
def record_store():
    return RecordStore(BOB.id, lambda each: is_valid(each, VOLUME, ROSTER))


@pytest.mark.parametrize(
    ("author", "value", "is_allowed"),
    [
        (ANN, Addresses(ANN.id), True),
        (LAZY, Addresses(LAZY.id), True),
        (BOB, Addresses(ANN.id), False),
        (STRANGER, Addresses(STRANGER.id), False),
        (ANN, HolderList("g", (BOB.id, ANN.id)), True),
        (ANN, HolderList("g", (BOB.id,)), False),
        (LAZY, HolderList("g", (LAZY.id,)), False),
        (ANN, ArchiveLocation(ANN.id), True),
        (BOB, ArchiveLocation(ANN.id), False),
        (LAZY, ArchiveLocation(LAZY.id), False),
        (ANN, ArchiveLocation(ANN.id, 1, ("x" * MAX_RECORD_BYTES,)), False),
    ],
)
def test_each_kind_has_a_rule_for_who_may_write_it(record_store, author, value, is_allowed):
    assert record_store.offer(record(author, value)) == PutReply(is_allowed)
    assert len(record_store) == is_allowed


def test_a_forged_record_is_refused_even_beside_the_genuine_one(record_store):
    genuine = at("a:1", 1)
    assert not record_store.offer(sign(BOB, genuine.body)).is_kept
    assert record_store.offer(genuine).is_kept
    assert not record_store.offer(sign(BOB, replace(genuine.body, version=2))).is_kept
    assert record_store.get(genuine.body.key).signature == genuine.signature


def test_a_replay_is_refused_whether_old_or_from_another_volume(record_store):
    assert record_store.offer(newer := at("a:2", 2)).is_kept
    assert record_store.offer(at("a:1", 1)) == record_store.offer(at("b:2", 2)) == PutReply(False, newer)
    assert record_store.offer(record(ANN, Addresses(ANN.id), 3, bytes(32))) == PutReply(False)
    assert record_store.take_changes() == {newer.body.key: newer}


def test_the_same_record_again_changes_nothing_on_disk(record_store):
    record_store.offer(at("a:1", 1))
    record_store.take_changes()
    assert record_store.offer(at("a:1", 1)).is_kept
    assert not record_store.take_changes()


def test_a_record_lapses_with_its_author_whatever_its_version():
    roster = ROSTER
    record_store = RecordStore(BOB.id, lambda each: is_valid(each, VOLUME, roster))
    record_store.offer(record(ANN, HolderList("g", (ANN.id,)), 1 << 62))
    assert not record_store.offer(modest := record(BOB, HolderList("g", (BOB.id,)))).is_kept
    roster = Roster(ROSTER.members[1:])
    assert record_store.offer(modest).is_kept


def test_one_author_cannot_fill_a_record_store(record_store):
    kept = [
        record_store.offer(record(ANN, HolderList(str(n), (ANN.id,)))).is_kept for n in range(2 * MAX_RECORDS_BY_AUTHOR)
    ]
    assert sum(kept) == len(record_store) == MAX_RECORDS_BY_AUTHOR
    assert record_store.offer(record(ANN, HolderList("0", (ANN.id,)), 2)).is_kept


def test_a_full_record_store_drops_the_longest_neglected_but_not_its_own():
    record_store = RecordStore(ANN.id, lambda _: True)
    records = [record(identity(n), Addresses(identity(n).id)) for n in range(MAX_RECORDS + 1)]
    for each in records[:-1]:
        record_store.offer(each)
    record_store.note_repaired(records[1].body.key)
    record_store.offer(records[-1])
    assert len(record_store) == MAX_RECORDS
    assert [key for key, kept in record_store.take_changes().items() if kept is None] == [records[2].body.key]


def test_a_key_depends_on_the_volume_the_kind_and_the_subject_alone():
    values = Addresses(ANN.id), Addresses(BOB.id), ArchiveLocation(ANN.id), HolderList("a"), HolderList("b")
    assert len({key_of(volume, value) for value in values for volume in (VOLUME, bytes(32))}) == 10
    assert at("a:1", 7).body.key == key_of(VOLUME, Addresses(ANN.id))


def test_messages_survive_the_wire_and_greedy_ones_do_not():
    assert decode(Envelope, encode(envelope := Envelope(3, Put(at("a:1", 1))))) == envelope
    for plain in ([None, [bytes(32)] * 33, 1, False], [None, [], 17, False]):
        with pytest.raises(Malformed):
            decode(Envelope, encode([1, [Find.TAG, plain]]))
