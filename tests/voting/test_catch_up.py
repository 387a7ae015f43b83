from dataclasses import replace

import pytest

from oceanfs.encoding.records import encode
from oceanfs.voting.catch_up import HistoryReply, Invalidation, PinnedVersion, SkippingCommit, abridged
from oceanfs.voting.version_run import Commit, InvalidRun, check_commit
from testkit.signing import admission, candidate, identity, update
from tests.voting.group import Group

FIRST = Group(a=1, b=1, c=1).tip


def committed(tip, ratifiers="ab", joining=None):
    """Two versions, and the tip after them."""
    group = Group(a=1, b=1, c=1)
    group.tip = tip
    run = candidate(identity("a"), tip, [[update(identity(name), tip)] for name in "ab"], joining)
    return Commit(run.versions, group.certificate(ratifiers, run.id)), tip.after(run.versions[-1])


ONE, SECOND = committed(FIRST)
TWO, THIRD = committed(SECOND)
THREE, _ = committed(THIRD)


def test_an_invalidation_is_smaller_and_restores_to_the_same_commit():
    brief = abridged(TWO)
    assert isinstance(brief, Invalidation) and len(encode(brief)) < len(encode(TWO))
    assert encode(brief.restored(SECOND)) == encode(TWO)


def test_an_invalidation_that_is_altered_or_put_on_another_version_is_refused():
    brief = abridged(TWO)
    altered = replace(brief, versions=(replace(brief.versions[0], root=FIRST.version.body.root), brief.versions[1]))
    for restored, tip in ((altered.restored(SECOND), SECOND), (brief.restored(THIRD), THIRD)):
        with pytest.raises(InvalidRun):
            check_commit(restored, tip)


def test_a_commit_that_changes_the_roster_is_sent_whole_and_cannot_be_leapt_over():
    joined, later = committed(FIRST, joining=admission(identity("a"), FIRST, "d", votes=False))
    assert abridged(joined) is joined
    leap = SkippingCommit(later.version, committed(later)[0])
    leap.check(later)
    with pytest.raises(InvalidRun, match="change the roster"):
        leap.check(FIRST)


def test_a_leap_needs_a_quorum_that_names_its_base():
    SkippingCommit(THIRD.version, THREE).check(FIRST)
    for forged in (SkippingCommit(THIRD.version, committed(THIRD, "a")[0]), SkippingCommit(SECOND.version, THREE)):
        with pytest.raises(InvalidRun):
            forged.check(FIRST)


def test_an_anchor_is_the_version_asked_for_with_its_own_roster():
    anchor = PinnedVersion(SECOND.version, SECOND.roster)
    assert anchor.tip(SECOND.version.id) == SECOND
    for forged in (replace(anchor, version=THIRD.version), replace(anchor, roster=Group(a=1).tip.roster)):
        with pytest.raises(InvalidRun):
            forged.tip(SECOND.version.id)


@pytest.mark.parametrize(
    "commits",
    [(ONE, TWO), (TWO, THREE), (ONE, THREE), (ONE, committed(SECOND, "a")[0], THREE)],
    ids=["ends early", "begins late", "leaves one out", "has a minority's certificate"],
)
def test_an_account_of_history_must_lead_by_hashes_and_certificates_to_the_known_version(commits):
    anchor = PinnedVersion(FIRST.version, FIRST.roster)
    HistoryReply(anchor, (ONE, TWO, THREE)).check(THREE.id)
    with pytest.raises(InvalidRun):
        HistoryReply(anchor, commits).check(THREE.id)
