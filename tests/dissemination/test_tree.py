import pytest

from oceanfs.dissemination.chooser import MAX_DEPTH, TreePlace
from oceanfs.dissemination.lease import LEASE_S, LeaseTerms
from oceanfs.dissemination.messages import Attach, Detach, Placed, Refused
from oceanfs.dissemination.tree import ANSWER_S, DISTRUSTED_S, FAN_OUT, FREEZE_S, UNROOTED_S, VOTER_FAN_OUT
from oceanfs.encoding.shapes import Malformed
from tests.dissemination.steps import Family

V, W, A, B, C, X, Y = (bytes([letter]) for letter in b"vwabcxy")
ROOMY_VOTER = TreePlace(None, 0, has_room=True)


@pytest.fixture
def family():
    """v > a > b > c, and w > x > y."""
    family = Family(V, W)
    family.hang(V, A, B, C)
    family.hang(W, X, Y)
    return family


def test_a_child_learns_its_path(family):
    assert (family[C].path, family[C].place) == ((V, A, B), TreePlace(B, 3, has_room=True))
    assert family[B].wanted == {A, C}


@pytest.mark.parametrize(("parent", "limit"), [(V, VOTER_FAN_OUT), (A, FAN_OUT)])
def test_a_full_parent_refuses_whatever_its_place_said(family, parent, limit):
    for number in range(9):
        family.add(b"%d" % number)
        family.show(b"%d" % number, parent)
    family.settle()
    assert len(family[parent].children) == limit
    assert not family[parent].place.has_room


def test_lowering_the_fan_out_dismisses_the_newest_child(family):
    family.hang(A, b"new")
    family[A].fan_out = 1
    family.settle()
    assert (list(family[A].children), family[b"new"].parent) == ([B], None)


def test_the_tree_stops_at_its_greatest_depth():
    family, line = Family(V), [b"%d" % number for number in range(MAX_DEPTH + 1)]
    family.hang(V, *line)
    assert [family[name].place.depth for name in line[-2:]] == [MAX_DEPTH, None]


@pytest.mark.parametrize("terms", [LeaseTerms(full=False), LeaseTerms(subtrees=(7,))])
def test_a_child_that_cannot_feed_others_gives_way_to_one_that_can(terms):
    family = Family(V)
    family[V].fan_out, family.add(A).terms, family.add(B).terms = 1, terms, terms
    family.hang(V, A)
    family.hang(V, B)
    assert (list(family[V].children), family[A].place.has_room) == ([A], False)
    family.hang(V, C)
    family.hang(C, A)
    assert family[A].path == (V, C)


def test_a_lease_that_is_renewed_lasts_and_one_that_is_not_ends(family):
    family.muted = {C}
    family.settle(LEASE_S / 2)
    family.settle(LEASE_S / 2)
    assert (list(family[A].children), family[B].children, family[C].parent) == ([B], {}, None)


def test_a_lease_is_renewed_when_half_its_bytes_are_used(family):
    lease = family[A].children[B]
    lease.left_bytes = 5
    assert not family[B].received(lease.terms.size_bytes // 2)
    assert family[B].received(1)
    family.settle()
    assert lease.left_bytes == lease.terms.size_bytes


def test_a_lease_of_no_bytes_is_not_renewed_without_end(family):
    family[C].terms = LeaseTerms(size_bytes=0)
    assert len(family[C].advance(0)[0]) == 1
    assert family[C].advance(0)[0] == []


def test_renewing_moves_a_subtree_to_a_shallower_parent(family):
    family.maps[B].known, family.maps[B].guesses_s = {W: ROOMY_VOTER}, {W: 0}
    family.settle(LEASE_S / 2)
    assert (family[C].path, family[A].children) == ((W, B), {})


def test_renewing_takes_no_deeper_place_even_from_a_place_that_looked_shallow(family):
    family.maps[B].known, family.maps[B].guesses_s = {Y: ROOMY_VOTER}, {Y: 0}
    family.settle(LEASE_S / 2)
    assert (family[B].path, family[Y].children) == ((V, A), {})


def test_an_orphan_goes_deeper_with_its_subtree(family):
    family.kill(A)
    family.hang(Y, B)
    assert (family[C].path, family[C].is_rooted) == ((W, X, Y, B), True)


def test_an_orphan_goes_deeper_only_once_a_silent_child_is_dismissed(family):
    family.muted = {C}
    family.kill(A)
    family.show(B, Y)
    family.settle()
    assert family[B].parent is None
    family.settle(FREEZE_S)
    assert (family[B].parent, family[B].children) == (Y, {})


def test_an_orphan_need_not_wait_for_a_place_that_is_no_deeper(family):
    family.muted = {C}
    family.kill(A)
    family.hang(X, B)
    assert family[C].path == (W, X, B)


def test_two_orphans_cannot_hang_below_each_other(family):
    family.show(A, Y)
    family.show(X, C)
    family.kill(V)
    family.kill(W)
    family.settle()
    assert (family[A].parent, family[X].parent) == (None, None)
    assert not any(node.is_rooted for node in family.nodes.values())


def test_an_answer_is_judged_by_the_depth_at_which_it_arrives(family):
    family.maps[B].known, family.maps[B].guesses_s = {X: ROOMY_VOTER}, {X: 0}
    asked = dict(family[B].advance(LEASE_S / 2)[0])
    family[B].hear(A, Placed(asked[A].number, (A,), is_rooted=True, serial=9), LEASE_S / 2)
    family[B].disconnected(A, LEASE_S / 2)
    family[B].hear(X, Placed(asked[X].number, (W, X), is_rooted=True, serial=1), LEASE_S / 2)
    assert family[B].parent is None


def test_a_child_leaves_a_parent_that_stays_adrift_and_keeps_its_own_children(family):
    family.kill(V)
    family.show(B, W)
    family.settle()
    assert family[B].parent == A
    family.settle(3 * UNROOTED_S)
    family.settle()
    assert family[C].path == (W, B)


def test_one_that_leaves_tells_its_parent_and_its_children(family):
    family.deliver(B, family[B].leave(0))
    assert (family[A].children, family[C].parent) == ({}, None)


def test_a_new_voter_becomes_a_root_and_a_former_one_a_child(family):
    family[B].is_voter, family[V].is_voter = True, False
    family.settle()
    family.hang(C, V)
    assert family[A].path == (B, C, V)


@pytest.mark.parametrize("path", [(V, W, A), (B, A), (V, X)], ids=["deeper", "through the child", "another's"])
def test_a_parent_that_lies_about_its_place_is_left_and_shunned(family, path):
    family.show(B, A)
    family[B].hear(A, Placed(family[A].children[B].number, path, is_rooted=True, serial=9), 0)
    family.settle()
    family.settle(DISTRUSTED_S - 1)
    assert family[B].parent is None
    family.settle(1)
    assert family[B].parent == A


def test_a_parent_cannot_push_a_subtree_down_without_waiting_for_the_freeze(family):
    for is_rooted in (False, True):
        family[B].hear(A, Placed(family[A].children[B].number, (W, X, Y, A), is_rooted, 9), 0)
    assert (family[B].parent, family[B].path) == (None, (V, A))


def test_a_device_that_does_not_answer_is_passed_over(family):
    family.add(b"new")
    family.muted = {V}
    family.show(b"new", V, X)
    family.settle()
    family.settle(ANSWER_S)
    assert (family[b"new"].parent, list(family[V].children)) == (X, [A])


def test_a_device_distrusted_while_it_is_asked_does_not_become_the_parent(family):
    node = family.add(b"new")
    family.show(b"new", V)
    family.deliver(b"new", node.advance(0)[0])
    node.distrust(V, 0)
    family.settle()
    assert node.parent is None


def test_messages_about_another_lease_change_nothing(family):
    for sender, message in [(A, Refused(99)), (C, Detach(99)), (X, Placed(1, (W, X), is_rooted=True, serial=1))]:
        family[B].hear(sender, message, 0)
    assert family[B].advance(0)[0] == [(X, Detach(1))]
    assert (family[B].parent, list(family[B].children)) == (A, [C])


def test_an_ancestor_is_never_taken_as_a_child(family):
    family[C].hear(A, Attach(5, LeaseTerms(), MAX_DEPTH), 0)
    assert family[C].advance(0)[0] == [(A, Refused(5))]


@pytest.mark.parametrize("depth", [0, MAX_DEPTH + 1])
def test_a_place_of_impossible_depth_is_malformed(depth):
    with pytest.raises(Malformed):
        Placed(1, (V,) * depth, is_rooted=True, serial=0)
