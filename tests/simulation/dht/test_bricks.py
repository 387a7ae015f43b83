from dataclasses import replace

import pytest

from oceanfs.keys.signed import sign
from oceanfs.location.keyspace import nearest, owners, replica_keys
from oceanfs.location.messages import Envelope, Find, FindReply, PutReply
from oceanfs.location.policy import DhtSettings
from oceanfs.location.records import Addresses, DhtRecord, HolderList, key_of
from testkit.simulation.dht import trials
from testkit.simulation.dht.population import VOLUME, Population, identity
from testkit.simulation.network import Weather

FIVE = DhtSettings(min_copies=5, max_copies=5)
LIST = HolderList("list")


@pytest.fixture
def population():
    return Population(40, 1, FIVE)


def keepers(population, subject=LIST):
    return [peer for peer in population.peers if key_of(VOLUME, subject) in peer.disk]


def add(writer):
    return lambda found: HolderList(
        "list", tuple(dict.fromkeys([*(d for each in found for d in each.devices), writer.id]))
    )


def write(population, writer):
    return population.finish(writer.store, LIST, add(writer))


def read(population, subject=LIST):
    return population.finish(population.anyone().lookup, subject)


def answer_with(peers, kind, change):
    for peer in peers:
        peer.tamper = lambda envelope: (
            replace(envelope, body=change(envelope.body)) if type(envelope.body) is kind else envelope
        )


def test_copies_are_on_the_peers_nearest_to_the_derived_keys(population):
    outcome = write(population, population.anyone())
    expected = owners(nearest(key, population.by_id, 5) for key in replica_keys(key_of(VOLUME, LIST), 5))
    assert {peer.id for peer in keepers(population)} == outcome.keepers == set(expected)
    assert all(population.finish(peer.lookup, LIST).value == outcome.value for peer in population.peers)
    assert read(population, HolderList("other")).value is None


@pytest.mark.parametrize("seed", range(8))
def test_of_concurrent_writers_one_wins_and_the_others_build_on_it(seed):
    population, outcomes = Population(20, seed, FIVE), {}
    for writer in (writers := population.random.sample(population.peers, 3)):
        value = HolderList("list", (writer.id,))
        revise = lambda found, value=value: None if found else value  # noqa: E731
        writer.store(LIST, revise, lambda outcome, value=value: outcomes.update({value: outcome}))
    population.clock.run_for(10)
    (won,) = [value for value, outcome in outcomes.items() if outcome.value == value]
    assert {record.body.value for peer in population.peers for record in peer.disk.values()} == {won}
    assert any(outcome.is_outbid for outcome in outcomes.values())
    assert set([write(population, writer) for writer in writers][-1].value.devices) == {writer.id for writer in writers}


def test_a_returning_peer_keeps_its_copy_which_loses_to_a_higher_version_and_is_repaired(population):
    old = write(population, population.peers[0]).value
    for peer in (away := keepers(population)[1:]):
        peer.stop()
    new = write(population, next(peer for peer in population.online if peer.id not in old.devices)).value
    for peer in away:
        peer.start()
    population.clock.run_for(10)
    key = key_of(VOLUME, LIST)
    assert {peer.node.record_store.get(key).body.value for peer in away} == {old}
    assert read(population).value == new != old
    population.clock.run_for(5 * FIVE.min_interval_s)
    assert {peer.disk[key].body.value for peer in away} == {new}


def test_equal_versions_that_differ_are_a_conflict_until_a_writer_settles_it(population):
    one, other = (HolderList("list", (peer.id,)) for peer in population.peers[:2])
    write(population, population.peers[0])
    rival = keepers(population)[0]
    rival.stop()
    rival.disk[key_of(VOLUME, LIST)] = sign(
        population.peers[1].identity, DhtRecord(VOLUME, population.peers[1].id, 1, other)
    )
    rival.start()
    population.clock.run_for(5 * FIVE.min_interval_s)
    reading = read(population)
    assert (reading.is_conflict, reading.value) == (True, None)
    assert {record.body.value for record in reading.newest} == {one, other}
    write(population, population.peers[2])
    assert set(read(population).value.devices) == {peer.id for peer in population.peers[:3]}


def test_a_record_outlives_all_its_first_keepers(population):
    value = write(population, population.anyone()).value
    for peer in keepers(population):
        peer.stop()
        population.clock.run_for(8 * FIVE.min_interval_s if len(population.online) == 36 else 0)
    assert read(population).value == value


def test_readers_ignore_forgeries_and_never_go_back_to_a_replay(population):
    author, liar, reader = population.peers[:3]
    versions = []
    for address in ("old:1", "new:2"):
        value = Addresses(author.id, (address,))
        population.finish(author.store, value, lambda _, value=value: value)
        versions.append(author.disk[key_of(VOLUME, value)])
    forged = sign(liar.identity, DhtRecord(VOLUME, author.id, 9, Addresses(author.id, ("evil:3",))))
    misplaced = sign(liar.identity, DhtRecord(VOLUME, liar.id, 9, Addresses(liar.id, ("evil:3",))))
    honest = next(peer for peer in keepers(population, value) if peer is not author)
    for lie in (forged, misplaced, versions[0]):
        answer_with(set(population.peers) - {honest}, FindReply, lambda found, lie=lie: replace(found, record=lie))
        assert population.finish(reader.lookup, value).value == value
    honest.stop()
    assert population.finish(reader.lookup, value).value in (None, value)


def test_a_refusal_without_proof_does_not_stop_a_write(population):
    first = population.by_id[nearest(key_of(VOLUME, LIST), population.by_id, 1)[0]]
    writer = next(peer for peer in population.peers if peer is not first)
    unsigned = sign(first.identity, DhtRecord(VOLUME, writer.id, 9, HolderList("list", (writer.id,))))
    answer_with([first], PutReply, lambda _: PutReply(False, unsigned))
    outcome = write(population, writer)
    assert (outcome.is_outbid, len(outcome.keepers)) == (False, 4)


def test_a_stranger_gets_no_answer_and_no_place_in_the_table(population):
    node, stranger = population.peers[0].node, identity(999).id
    node.hear(stranger, Envelope(1, Find(None, (stranger,), 4)), population.clock.now_s)
    assert node.advance(population.clock.now_s)[0] == []
    assert stranger not in node.router.table


def test_lost_and_repeated_messages_lose_no_record():
    population = Population(40, 2, FIVE, weather=Weather(0.02, loss=0.1, duplication=0.2))
    value = write(population, population.anyone()).value
    assert [read(population).value for _ in range(20)] == [value] * 20


def test_a_settled_crowd_writes_nothing_and_repairs_ever_more_seldom(population):
    write(population, population.anyone())
    writes = population.disk_writes
    population.clock.run_for(8 * FIVE.min_interval_s)
    assert population.disk_writes == writes
    assert all(peer.node.policy.interval_s >= 4 * FIVE.min_interval_s for peer in population.peers)


@pytest.mark.parametrize(("online", "fewest", "most"), [(1, 3, 3), (0.5, 7, 11)])
def test_peers_sample_who_is_online_and_choose_the_number_of_copies(online, fewest, most):
    population = Population(30, 3, DhtSettings(max_interval_s=600), online)
    population.clock.run_for(3600)
    assert fewest <= len(write(population, population.anyone()).keepers) <= most


def test_peers_that_are_told_who_is_online_agree_on_the_owners_beyond_their_tables():
    population = Population(120, 4, FIVE)
    for peer in population.peers:
        peer.node.router.tell([each.id for each in population.peers if each is not peer])
    expected = population.anyone().node.router.expected_owners(replica_keys(key_of(VOLUME, LIST), 5))
    assert all(write(population, writer).keepers == set(expected) for writer in population.peers[:8])


def test_success_under_churn_is_what_the_paper_predicts_or_better():
    any_copy, newest = trials.success(200, 0.25, 60, trials.UNREPAIRED, 1)
    low, high = any_copy.interval(3)
    assert low < trials.availability_of(0.25, trials.COPIES) < high
    assert newest.interval()[0] > trials.newest_bound(0.25)
    assert trials.endurance(100, 20, 2, 1) == trials.SuccessRate(40, 40)


def test_hops_grow_no_faster_than_the_logarithm_and_a_seed_replays():
    few, many = trials.hops(16, 40, 1), trials.hops(128, 40, 1)
    assert few < many < few + 1.5
    assert trials.hops(16, 40, 1) == few


def test_the_formulas_at_their_known_points():
    assert trials.availability_of(0.5, 10) == pytest.approx(0.99902, abs=1e-5)
    assert trials.newest_bound(0.5) == pytest.approx(1 - 0.75**10)
    gain = trials.newest_bound(0.5) / trials.newest_bound(0.5, updated=1e-9)
    assert gain == pytest.approx(1.25, abs=0.05)  # as the paper says of its figure 3
    assert trials.SuccessRate(4000, 4000).interval() == pytest.approx((0.99904, 1), abs=1e-5)
