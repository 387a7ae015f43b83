from dataclasses import replace

import pytest

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.units import ALL_UNITS, WeightUnits
from oceanfs.history.vector import Vector
from oceanfs.history.version import RosterChange
from oceanfs.keys.signed import sign
from oceanfs.voting.version_run import (
    MAX_RUN_VERSIONS,
    Candidate,
    Commit,
    InvalidRun,
    check_candidate,
    check_commit,
    check_genesis,
)
from testkit.signing import admission, candidate, identity, root, update
from tests.voting.group import HIGH, Group

GROUP = Group(a=1, b=1, c=1, r=0)
TIP = GROUP.tip
A, B, READER = map(identity, "abr")
FIRST = update(A, TIP)
SECOND = update(A, TIP, Vector({A.id: 1}), FIRST.id)
REPLY = update(B, TIP, Vector({A.id: 1}))
JOINING = admission(A, TIP, "d", votes=True)


def check(run, tip=TIP, applied=()):
    check_candidate(run, tip, lambda update: update in applied)


def refusal(run, tip=TIP, applied=()):
    with pytest.raises(InvalidRun) as refused:
        check(run, tip, applied)
    return str(refused.value)


def altered(run, signer=A, **changes):
    return replace(run, versions=(*run.versions[:-1], sign(signer, replace(run.versions[-1].body, **changes))))


def changing_to(change):
    return Candidate((sign(A, TIP.successor(A.id, 0, TIP.version.body.root, (), change)),), ())


def test_a_run_of_updates_ending_in_a_join_is_valid_after_crossing_the_wire():
    run = decode(Candidate, encode(candidate(B, TIP, [[FIRST], [SECOND, REPLY]], JOINING)))
    check(run)
    assert (run.base, run.id) == (TIP.version.id, run.versions[1].id)
    assert run.roots == [FIRST.body.after.name, REPLY.body.after.name]


def test_two_updates_under_one_counter_both_apply():
    run = candidate(A, TIP, [[FIRST, update(A, TIP, time_ns=1)]])
    check(run)
    assert run.versions[0].body.vector == Vector({A.id: 1})


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("volume", HIGH),
        ("generation", 1),
        ("number", 3),
        ("previous", HIGH),
        ("time_ns", 4),
        ("vector", Vector({A.id: 9})),
        ("roster_id", HIGH),
    ],
)
def test_a_version_must_follow_from_the_one_before(field, value):
    run = candidate(A, TIP, [[FIRST], [SECOND]], time_ns=5)
    assert "does not follow" in refusal(altered(run, **{field: value}))


def test_only_a_writer_proposes():
    assert "not signed by a writer" in refusal(candidate(READER, TIP, [[FIRST]]))


def test_one_writer_cannot_propose_in_anothers_name():
    assert "not signed by a writer" in refusal(altered(candidate(A, TIP, [[FIRST]]), signer=B))


@pytest.mark.parametrize(
    "bad",
    [update(READER, TIP), sign(B, FIRST.body), update(A, Group(z=1).tip)],
    ids=["a reader's", "forged", "for another volume"],
)
def test_an_update_must_come_from_a_writer_of_this_volume(bad):
    assert "no writer signed" in refusal(candidate(A, TIP, [[bad]]))


def test_a_candidate_carries_exactly_its_updates():
    run = candidate(A, TIP, [[FIRST, SECOND]])
    for updates in ((FIRST,), (SECOND, FIRST), (FIRST, SECOND, REPLY)):
        assert "does not carry" in refusal(replace(run, updates=updates))


def test_an_update_applies_once():
    assert "twice" in refusal(candidate(A, TIP, [[FIRST], [FIRST]]))
    assert "twice" in refusal(candidate(A, TIP, [[FIRST]]), applied=[FIRST.id])


def test_an_update_waits_for_what_its_writer_had_seen():
    assert "before one that it follows" in refusal(candidate(A, TIP, [[REPLY, FIRST]]))


def test_an_update_waits_for_its_own_predecessor_and_not_just_its_counter():
    assert "before one that it follows" in refusal(candidate(A, TIP, [[update(A, TIP, time_ns=1), SECOND]]))


def test_a_version_without_updates_must_change_the_roster_and_keep_the_root():
    assert "applies no update" in refusal(candidate(A, TIP, [[]]))
    assert "applies no update" in refusal(altered(candidate(A, TIP, [[]], JOINING), root=root(b"other")))


def test_only_the_last_version_may_change_the_roster():
    join = candidate(A, TIP, [[]], JOINING)
    more = candidate(A, TIP.after(join.versions[0]), [[FIRST]])
    assert "Only the last" in refusal(Candidate(join.versions + more.versions, more.updates))


def test_a_roster_changes_only_on_an_admins_signature():
    assert "no grounds" in refusal(changing_to(RosterChange(TIP.roster, None)))
    assert "not signed by an admin" in refusal(candidate(B, TIP, [[]], admission(B, TIP, "d")))


def test_a_proposer_cannot_use_a_join_to_take_currency():
    change = candidate(A, TIP, [[]], JOINING).versions[0].body.change
    members = tuple(replace(m, units=ALL_UNITS if m.id == A.id else WeightUnits()) for m in change.roster.members)
    greedy = replace(change, roster=replace(change.roster, members=members))
    assert "not the one that its grounds lead to" in refusal(changing_to(greedy))


@pytest.mark.parametrize("length", [0, MAX_RUN_VERSIONS + 1])
def test_a_run_of_impossible_length_is_malformed(length):
    with pytest.raises(Malformed):
        Candidate((TIP.version,) * length, ())


def test_a_commit_needs_a_majority_for_that_whole_run():
    run = candidate(A, TIP, [[FIRST], [SECOND]])
    check_commit(decode(Commit, encode(Commit(run.versions, GROUP.certificate("bc", run.id)))), TIP)
    for versions, names in ((run.versions, "b"), (run.versions[:1], "bc"), (run.versions[1:], "bc")):
        with pytest.raises(InvalidRun):
            check_commit(Commit(versions, GROUP.certificate(names, run.id)), TIP)


def test_a_join_is_certified_by_the_roster_before_it():
    before = Group(a=1)
    run = candidate(A, before.tip, [[]], admission(A, before.tip, "b"))
    check_commit(Commit(run.versions, before.certificate("a", run.id)), before.tip)
    with pytest.raises(InvalidRun, match="does not prove"):
        check_commit(Commit(run.versions, before.certificate("b", run.id)), before.tip)


def test_version_0_is_accepted_only_for_its_own_volume_and_from_its_founder():
    tip = Group(a=1).tip
    check_genesis(tip.version, tip.volume)
    for version, volume in ((tip.version, HIGH), (sign(B, tip.version.body), tip.volume)):
        with pytest.raises(InvalidRun, match="not that of this volume"):
            check_genesis(version, volume)


def test_version_0_has_one_member():
    with pytest.raises(InvalidRun, match="exactly one member"):
        check_genesis(TIP.version, TIP.volume)


def test_a_certificate_does_not_make_a_readers_version_good():
    run = candidate(READER, TIP, [[update(READER, TIP)]])
    with pytest.raises(InvalidRun, match="not signed by a writer"):
        check_commit(Commit(run.versions, GROUP.certificate("abc", run.id)), TIP)


def test_a_certificate_does_not_make_a_readers_update_good():
    run = candidate(A, TIP, [[update(READER, TIP)]])
    with pytest.raises(InvalidRun, match="no writer"):
        check_commit(Commit(run.versions, GROUP.certificate("abc", run.id)), TIP)
