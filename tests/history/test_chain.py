from dataclasses import replace

from oceanfs.blocks.store import Change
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
    ledger.chain.extend([first, ledger.successor(ledger.chain.tip.after(first), other)], [Change(b"along", b"1")])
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


def test_time_never_runs_backwards(ledger):
    assert [ledger.commit(time_ns=time_ns).body.time_ns for time_ns in (300, 200, 400)] == [300, 300, 400]


def test_a_moment_names_the_last_version_made_by_then(ledger):
    for time_ns in (200, 200, 300):
        ledger.commit(time_ns=time_ns)
    assert ledger.chain.last_at(99) is None
    assert [ledger.chain.last_at(at).body.number for at in (100, 199, 200, 299, 300, 999)] == [0, 0, 2, 2, 3, 3]


def test_a_prefix_of_any_length_names_the_versions_that_start_with_it(ledger):
    names = [version.id.hex() for version in (ledger.chain.tip.version, *(ledger.commit() for _ in range(60)))]
    for prefix in {name[:length] for name in names for length in (0, 1, 2, 3, 63, 64)} | {"0" * 64}:
        expected = [number for number, name in enumerate(names) if name.startswith(prefix)]
        assert sorted(ledger.chain.numbers_named(prefix)) == expected
