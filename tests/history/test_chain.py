from dataclasses import replace

from oceanfs.blocks.store import RowChange
from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.history.version import RosterChange


def test_versions_link_by_hash_and_survive_a_restart(ledger):
    versions = [ledger.chain.tip.version, *(ledger.commit() for _ in range(300))]
    ledger.restart()
    assert ledger.chain.tip.version == versions[-1]
    for number, version in enumerate(versions):
        stored = ledger.chain.version(number)
        assert (stored.id, stored.body, stored.signature) == (version.id, version.body, version.signature)
        assert stored.body.previous == (versions[number - 1].id if number else None)


def test_a_run_is_added_with_its_updates_and_what_goes_along(ledger):
    one, other, unapplied = ledger.update("a"), ledger.update("b"), ledger.update("c")
    first = ledger.successor(ledger.chain.tip, one)
    ledger.chain.extend([first, ledger.successor(ledger.chain.tip.after(first), other)], [RowChange(b"along", b"1")])
    ledger.restart()
    assert ledger.chain.tip.number == 2
    assert ledger.chain.tip.version.body.vector.counters == {one.body.writer: 1, other.body.writer: 1}
    assert [ledger.chain.is_applied(update.id) for update in (one, other, unapplied)] == [True, True, False]
    assert ledger.store.get(b"along") == b"1"


def test_a_changed_roster_stays_in_force(ledger):
    roster = replace(ledger.roster, members=ledger.roster.members[:2])
    ledger.commit(change=RosterChange(roster, None))
    assert ledger.commit().body.roster_id == roster.id != ledger.roster.id
    assert ledger.chain.tip.roster == roster
    ledger.restart()
    assert ledger.chain.tip.roster == roster


def test_each_version_is_at_least_a_microsecond_after_the_last(ledger):
    clocks = (300_000, 200_000, 301_500, 400_000, MAX_INTEGER, 0)
    times = [ledger.commit(time_ns=time_ns).body.time_ns for time_ns in clocks]
    assert times == [300_000, 301_000, 302_000, 400_000, MAX_INTEGER, MAX_INTEGER]


def test_a_moment_names_the_last_version_made_by_then(ledger):
    for time_ns in (200_000, 200_000, 300_000):
        ledger.commit(time_ns=time_ns)
    assert ledger.chain.last_at(99_999) is None
    numbers = {100_000: 0, 199_999: 0, 200_000: 1, 201_000: 2, 299_999: 2, 300_000: 3, 999_999: 3}
    assert {at: ledger.chain.last_at(at).body.number for at in numbers} == numbers


def test_a_prefix_of_any_length_names_the_versions_that_start_with_it(ledger):
    names = [version.id.hex() for version in (ledger.chain.tip.version, *(ledger.commit() for _ in range(60)))]
    for prefix in {name[:length] for name in names for length in (0, 1, 2, 3, 63, 64)} | {"0" * 64}:
        expected = [number for number, name in enumerate(names) if name.startswith(prefix)]
        assert sorted(ledger.chain.numbers_named(prefix)) == expected
