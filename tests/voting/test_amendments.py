from copy import copy
from dataclasses import replace

import pytest

from oceanfs.errors import NotAllowed
from oceanfs.history.motion import Gift, KeyExport, Loan, Recall, Retirement, Revocation, RoleChange
from oceanfs.history.roster import Role
from oceanfs.history.units import ALL_UNITS, TOTAL_UNITS, WeightUnits
from oceanfs.history.version import RosterChange
from oceanfs.keys.signed import sign
from oceanfs.voting.certificate import Certificate, Takeover
from oceanfs.voting.version_run import Commit, InvalidRun, check_candidate, check_commit
from testkit.signing import admission, extended, identity, motion, roster_change
from tests.voting.group import HIGH, Group

GROUP = Group(a=1, b=1, c=1, r=0)
FIVE = Group(a=1, b=1, c=1, d=1, e=1)
TIP = GROUP.tip
ADMIN, WRITER, KEY = identity("a"), identity("b"), identity("recovery")
A, B, C, R = (identity(name).id for name in "abcr")
EXPORT = KeyExport(KEY.id, KEY.exchange_key)
ADMINS_ACTIONS = [RoleChange(B, Role.ADMIN, None), RoleChange(R, None, True), Revocation(C, False), EXPORT]


def change_for(action, mover=ADMIN):
    return roster_change(TIP, motions=(motion(mover, TIP, action),))


def assert_refused(change, reason, proposer=ADMIN):
    """By the voters, and by every other device even if the voters had certified it."""
    run = extended(None, proposer, TIP, change)
    with pytest.raises(InvalidRun, match=reason):
        check_candidate(run, TIP, lambda _: False)
    with pytest.raises(InvalidRun, match=reason):
        check_commit(Commit(run.versions, GROUP.certificate("abc", run.id)), TIP)


def lent_for(group, absent):
    return group.after("".join(set(group.weights()) - {absent}), Loan(group.tip.number, identity(absent).id, None))


@pytest.mark.parametrize("action", ADMINS_ACTIONS)
def test_a_non_admins_change_of_membership_is_refused(action):
    assert_refused(replace(change_for(action), motions=(motion(WRITER, TIP, action),)), "Only an admin")


@pytest.mark.parametrize(
    "forge",
    [
        lambda body: sign(WRITER, body),
        lambda body: sign(ADMIN, replace(body, volume=HIGH)),
        lambda body: sign(ADMIN, replace(body, generation=1)),
        lambda body: sign(KEY, replace(body, mover=KEY.id)),
    ],
    ids=["in an admin's name", "for another volume", "for another generation", "a stranger's"],
)
def test_a_motion_that_no_member_made_here_is_refused(forge):
    change = change_for(ADMINS_ACTIONS[0])
    assert_refused(replace(change, motions=(forge(change.motions[0].body),)), "not a member's")


FORGERIES = {
    "a role": lambda roster: roster.with_member(replace(roster[R], role=Role.ADMIN)),
    "doubled units": lambda roster: roster.with_member(replace(roster[B], units=ALL_UNITS)),
    "a loan": lambda roster: roster.with_member(replace(roster[B], lent=roster[C].units)),
    "another's exchange key": lambda roster: roster.with_member(replace(roster[C], exchange_key=KEY.exchange_key)),
    "another's secret": lambda roster: roster.with_member(replace(roster[C], wrapped_secret=b"junk")),
    "a missing member": lambda roster: replace(roster, members=roster.members[:-1]),
    "a key epoch": lambda roster: replace(roster, key_epoch=1),
    "the earlier secrets": lambda roster: replace(roster, earlier_secrets=b"junk"),
    "the kind of volume": lambda roster: replace(roster, byzantine=True),
}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_a_roster_that_differs_from_its_grounds_is_refused(forgery):
    change = change_for(Gift(B, 1, False))
    assert_refused(replace(change, roster=FORGERIES[forgery](change.roster)), "not the one")


def test_a_change_has_one_ground_besides_good_transfers():
    change = change_for(EXPORT)
    assert_refused(RosterChange(TIP.roster, None, renumbers=True), "no grounds")
    assert_refused(replace(change, admission=admission(ADMIN, TIP, "d")), "or several")
    assert_refused(replace(change, transfers=(GROUP.gives("b", "c", ALL_UNITS),)), "transfer is not good")


def test_a_motion_cannot_be_used_up_behind_an_equal_one():
    change = change_for(Retirement(None), WRITER)
    both = (*change.motions, motion(identity("c"), TIP, Retirement(None)))
    assert_refused(replace(change, motions=both), "Only a loan")


def test_a_motion_is_carried_once_and_a_retirement_only_after_its_last_update():
    run = extended(None, ADMIN, TIP, change := change_for(Retirement(HIGH), WRITER))
    check_candidate(run, TIP, {HIGH}.__contains__)
    for applied in (set(), {HIGH, change.motions[0].id}):
        with pytest.raises(InvalidRun, match="twice, or too soon"):
            check_candidate(run, TIP, applied.__contains__)


def test_revoking_shares_out_the_weight_and_wraps_a_new_secret_for_the_rest_alone():
    after = GROUP.after("a", Revocation(C, False))
    roster = after.tip.roster
    assert after.weights() == {"a": 5198, "b": 5197}
    assert (roster.key_epoch, roster.earlier_secrets, C in roster) == (1, b"earlier", False)
    assert (roster.record_of(C).wrapped_secret, roster.record_of(C).units) == (b"", WeightUnits())


def test_only_an_admin_proposes_a_new_key_epoch():
    assert_refused(change_for(Revocation(C, False)), "not begun by an admin", proposer=WRITER)


def test_retiring_keeps_the_key_epoch_and_the_retired_can_still_be_revoked():
    retired = GROUP.after("c", Retirement(None))
    assert (retired.tip.roster.key_epoch, retired.after("a", Revocation(C, False)).tip.roster.key_epoch) == (0, 1)


def test_a_member_that_becomes_storage_loses_the_secret_to_a_new_epoch():
    roster = GROUP.after("a", RoleChange(B, Role.STORAGE, None)).tip.roster
    assert (roster.key_epoch, roster[B].wrapped_secret, roster[B].units) == (1, b"", GROUP.units("b"))


def test_an_admin_grants_and_withdraws_a_vote():
    granted = GROUP.after("a", RoleChange(R, None, True))
    assert granted.weights() == {"a": 2599, "b": 2599, "c": 2599, "r": 2598}
    assert granted.after("a", RoleChange(B, None, False)).weights() == {"a": 3465, "c": 3465, "r": 3465}


@pytest.mark.parametrize("action", [Retirement(None), Revocation(A, False), RoleChange(A, Role.WRITER, None)])
def test_the_only_admin_stays_one(action):
    with pytest.raises(NotAllowed, match="only admin"):
        GROUP.after("a", action)


def test_the_only_voter_keeps_its_vote():
    with pytest.raises(NotAllowed, match="only voter"):
        Group(a=1, b=0).after("a", RoleChange(A, None, False))


def test_a_lazy_device_is_given_no_weight():
    group = copy(GROUP)
    group.tip = replace(TIP, roster=TIP.roster.with_member(replace(TIP.roster[R], lazy=True)))
    for movers, action in (("a", RoleChange(R, None, True)), ("a", Gift(R, 1, False)), ("ab", Loan(0, C, R))):
        with pytest.raises(NotAllowed, match="is lazy"):
            group.after(movers, action)


def test_a_loan_takes_a_quorum_of_motions_from_this_epoch():
    assert GROUP.after("ab", Loan(0, C, B)).weights() == {"a": 3465, "b": 6930}
    for movers, epoch, reason in (("a", 0, "Too few voters agree"), ("aar", 0, "Too few"), ("ab", 1, "changed since")):
        with pytest.raises(NotAllowed, match=reason):
            GROUP.after(movers, Loan(epoch, C, B))


def test_automatic_loans_go_down_to_three_equal_voters_and_no_further():
    three = lent_for(lent_for(FIVE, "e"), "d")
    assert three.weights() == {"a": 3465, "b": 3465, "c": 3465}
    with pytest.raises(NotAllowed, match="Too few voters would be left"):
        lent_for(three, "c")


@pytest.mark.parametrize("names", ["abcde", "abcdefgh"])
def test_automatic_loans_leave_a_byzantine_volume_able_to_survive_as_many_liars(names):
    one_fewer = lent_for(Group(**dict.fromkeys(names, 1), byzantine=True), "e")
    with pytest.raises(NotAllowed, match="Too few voters would be left"):
        lent_for(one_fewer, "d")


def test_returning_voters_get_back_exactly_their_own_units():
    returned = lent_for(lent_for(FIVE, "e"), "d").after("e", Recall(2, 0)).after("d", Recall(3, 0))
    assert returned.tip.roster == FIVE.tip.roster


def test_a_recall_does_not_undo_a_later_loan():
    loan = GROUP.gives("c", "b", GROUP.units("c"), is_loan=True)
    assert GROUP.after("c", Recall(0, 1), transfers=(loan,)).weights() == GROUP.weights()
    with pytest.raises(NotAllowed, match="None of this device's weight is lent"):
        GROUP.after("c", Recall(0, 0), transfers=(loan,))


def test_borrowed_units_may_be_lent_on_and_not_given():
    borrowed = GROUP.after("c", Gift(B, 3465, True))
    assert borrowed.after("b", Gift(A, 6930, True)).weights() == {"a": TOTAL_UNITS}
    with pytest.raises(NotAllowed, match=r"33\.33% of the weight"):
        borrowed.after("b", Gift(A, 3466, False))


def test_an_exported_key_outlives_its_maker_unless_it_is_revoked_with_it():
    exported = GROUP.after("a", RoleChange(B, Role.ADMIN, None)).after("b", EXPORT)
    rosters = [exported.after("a", Revocation(B, with_keys)).tip.roster for with_keys in (False, True)]
    assert [len(roster.recovery_keys) for roster in rosters] == [1, 0]


def test_a_known_recovery_key_or_an_admin_for_itself_and_nothing_else_begins_a_generation():
    group = GROUP.after("a", EXPORT)
    tip = group.tip
    run = extended(None, WRITER, tip, roster_change(tip, recovered_by=B))

    def taken_over(key, run):
        return Commit(run.versions, Certificate((), sign(key, Takeover(key.id, run.id))))

    check_commit(taken_over(KEY, run), tip)
    after = tip.after(run.versions[0])
    assert (after.generation, after.roster.key_epoch, after.roster[B].units) == (1, 1, ALL_UNITS)
    assert after.roster.is_admin(B)
    check_commit(taken_over(ADMIN, extended(None, ADMIN, tip, roster_change(tip, recovered_by=ADMIN.id))), tip)
    join = extended(None, ADMIN, tip, roster_change(tip, admission(ADMIN, tip, "d")))
    for commit in (
        taken_over(ADMIN, run),
        taken_over(WRITER, run),
        Commit(run.versions, group.certificate("abc", run.id)),
        taken_over(KEY, join),
    ):
        with pytest.raises(InvalidRun):
            check_commit(commit, tip)
