from oceanfs.location.keyspace import nearest, owners, random_key, replica_keys
from oceanfs.location.routing import BUCKET_CONTACTS, RoutingTable

OWN = bytes(32)


def table_of(devices):
    table = RoutingTable(OWN)
    for device in devices:
        table.note_alive(device)
    return table


def test_fewer_replica_keys_are_a_prefix_of_more():
    keys = replica_keys(first := random_key(b"", 0), 10)
    assert (keys[0], len(set(keys)), keys[:4]) == (first, 10, replica_keys(first, 4))


def test_no_peer_owns_two_replicas():
    assert owners(["ab", "ac", "ca", "bd"]) == ["a", "c", "b"]


def test_a_table_grows_as_the_logarithm_and_knows_all_its_nearest():
    table = table_of([OWN, *(devices := [random_key(b"", n) for n in range(4096)])])
    assert 8 * BUCKET_CONTACTS <= len(list(table)) <= 10 * BUCKET_CONTACTS
    assert table.nearest(OWN, 8) == nearest(OWN, devices, 8)
    assert all(table.nearest(key, 5) == nearest(key, table, 5) for key in devices[::100])


def test_a_contact_keeps_its_place_until_it_is_silent():
    table = table_of(far := [b"\x80" + n.to_bytes(31) for n in range(100)])
    assert list(table) == far[:BUCKET_CONTACTS]
    table.note_silent(far[-1])
    table.note_silent(far[0])
    assert list(table) == [*far[1:BUCKET_CONTACTS], far[-2]]


def test_exploring_tries_each_bucket_beyond_the_nearest_contact():
    keys = table_of([b"\x10" + bytes(31)]).keys_to_explore(random_key(b"", 0))
    assert [int.from_bytes(key).bit_length() for key in keys] == [253, 254, 255, 256]
    assert table_of([]).keys_to_explore(random_key(b"", 0)) == []
