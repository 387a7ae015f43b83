import pytest

from oceanfs.dissemination.lease import (
    BURST_S,
    LAG_S,
    LEASE_BYTES,
    LEASE_S,
    MAX_SUBTREES,
    Lease,
    LeaseTerms,
    PushBudget,
)
from oceanfs.encoding.shapes import Malformed


def lease_for(**terms):
    return Lease(1, LeaseTerms(**terms), LEASE_S, LeaseTerms(**terms).size_bytes)


@pytest.mark.parametrize(
    "terms",
    [
        {"size_bytes": LEASE_BYTES + 1},
        {"duration_s": 0},
        {"duration_s": LEASE_S + 1},
        {"subtrees": (1,) * (MAX_SUBTREES + 1)},
    ],
)
def test_terms_beyond_the_limits_are_malformed(terms):
    with pytest.raises(Malformed):
        LeaseTerms(**terms)


def test_blocks_go_only_to_a_full_lease_with_bytes_left():
    push_budget, lease = PushBudget(1e9), lease_for(size_bytes=100)
    assert not push_budget.allows(lease_for(full=False), 0)
    push_budget.spend(lease, 99, 0)
    assert push_budget.allows(lease, 0)
    push_budget.spend(lease, 1, 0)
    assert not push_budget.allows(lease, 0)


def test_a_parent_under_load_drops_to_invalidations_and_comes_back():
    push_budget, other = PushBudget(1000), lease_for()
    push_budget.spend(lease_for(), 2000, 10)
    assert not push_budget.allows(other, 11.9 - BURST_S)
    assert push_budget.allows(other, 12 - BURST_S)


def test_a_child_that_is_not_reading_drops_to_invalidations_alone_and_comes_back():
    push_budget, lease = PushBudget(1e9), lease_for()
    lease.note_sent(5, 0)
    lease.note_sent(6, 1)
    lease.note_acknowledged(4)
    assert (push_budget.allows(lease, LAG_S - 0.1), push_budget.allows(lease, LAG_S)) == (True, False)
    assert push_budget.allows(lease_for(), LAG_S)
    lease.note_acknowledged(5)
    assert push_budget.allows(lease, LAG_S)


def test_only_a_new_rate_forgives_what_was_owed():
    push_budget, lease = PushBudget(1000), lease_for()
    push_budget.spend(lease_for(), 1 << 20, 0)
    push_budget.configure(1000)
    assert not push_budget.allows(lease, 0)
    push_budget.configure(2000)
    assert push_budget.allows(lease, 0)
