from dataclasses import replace

import pytest

from oceanfs.history.roster import MAX_MEMBERS, MAX_NAME_LENGTH, Role
from oceanfs.keys.signed import sign
from oceanfs.voting.membership import NotAdmissible, check_admission, roster_with
from testkit.signing import admission, candidate, identity
from tests.voting.group import Group

ADMIN = identity("a")
TIP = Group(a=1, b=1).tip


def admitted(tip, joining):
    check_admission(joining, tip)
    return tip.after(candidate(ADMIN, tip, [[]], joining).versions[-1])


def weights(tip):
    return [len(member.units) for member in tip.roster.members]


def altered(joining, **changes):
    """As whoever holds the token could alter it."""
    return sign(identity(f"token for {joining.body.name}"), replace(joining.body, **changes))


def test_the_first_three_devices_vote_equally_and_the_fourth_does_not():
    tip = Group(a=1).tip
    for name in "bcd":
        tip = admitted(tip, admission(ADMIN, tip, name))
    assert weights(tip) == [3465, 3465, 3465, 0]


def test_an_invitation_can_grant_or_withhold_a_vote():
    tip = admitted(TIP, admission(ADMIN, TIP, "c", votes=False))
    for name in "def":
        tip = admitted(tip, admission(ADMIN, tip, name, votes=True))
    assert weights(tip) == [2079, 2079, 0, 2079, 2079, 2079]


def test_a_storage_device_is_never_given_the_secret():
    roster = roster_with(TIP.roster, admission(ADMIN, TIP, "c", Role.STORAGE).body, b"secret")
    assert roster.members[-1].wrapped_secret == b""


def test_only_an_admin_invites():
    for inviter in ("b", "stranger"):
        with pytest.raises(NotAdmissible, match="not signed by an admin"):
            check_admission(admission(identity(inviter), TIP, "c"), TIP)


def test_a_token_holder_cannot_raise_its_own_role():
    joining = admission(ADMIN, TIP, "c", Role.READER)
    raised = sign(identity("c"), replace(joining.body.invitation.body, role=Role.ADMIN))
    with pytest.raises(NotAdmissible, match="not signed by an admin"):
        check_admission(altered(joining, invitation=raised), TIP)


def test_a_relay_cannot_put_itself_in_the_newcomers_place():
    relay = identity("z")
    with pytest.raises(NotAdmissible, match="not signed by an admin"):
        check_admission(sign(relay, replace(admission(ADMIN, TIP, "c").body, device=relay.id)), TIP)


def test_a_token_works_once():
    joining = admission(ADMIN, TIP, "c")
    with pytest.raises(NotAdmissible, match="already been used"):
        check_admission(altered(joining, device=identity("d").id, name="d"), admitted(TIP, joining))


def test_a_token_works_only_for_its_volume():
    with pytest.raises(NotAdmissible, match="another volume"):
        check_admission(admission(ADMIN, Group(z=1).tip, "c"), TIP)


def test_a_member_cannot_join_again():
    with pytest.raises(NotAdmissible, match="already a member"):
        check_admission(admission(ADMIN, TIP, "b"), TIP)


def test_a_chosen_name_that_is_taken_is_refused():
    with pytest.raises(NotAdmissible, match="already has a device named b"):
        check_admission(altered(admission(ADMIN, TIP, "c"), name="b"), TIP)


def test_a_default_name_that_is_taken_is_numbered_within_the_length_limit():
    tip, longest = TIP, "x" * MAX_NAME_LENGTH
    for device in "cde":
        tip = admitted(tip, altered(admission(ADMIN, tip, device, name_is_fixed=False), name=longest))
    assert [member.name for member in tip.roster.members[2:]] == [longest, f"{'x' * 27}-2", f"{'x' * 27}-3"]


def test_a_full_roster_admits_nobody():
    founder, other = TIP.roster.members
    full = replace(TIP, roster=replace(TIP.roster, members=(founder, *[other] * (MAX_MEMBERS - 1))))
    with pytest.raises(NotAdmissible, match="at most"):
        check_admission(admission(ADMIN, TIP, "c"), full)
