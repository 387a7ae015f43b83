"""The seconds by which `.snapshots/@times` names states: few are listed, and each means one kept state or none."""

import errno
import os
import time
from itertools import pairwise

import pytest

from oceanfs.history.policy import DAY_S, HOUR_S, SECOND_NS, RetentionPolicy, ThinningPass
from oceanfs.keys.signed import sign
from oceanfs.volume.records import Records
from oceanfs.workspace.dated_states import MAX_OF_A_KIND, UNSPACED
from testkit.devices import fails_with
from testkit.lone_voter import IDENTITY, found, running

START_S = 19_000 * DAY_S


@pytest.fixture
async def voter(tmp_path):
    found(tmp_path, START_S * SECOND_NS)
    async with running(tmp_path) as solo:
        yield solo


def later_tips(tip, times_s):
    for time_s in times_s:
        time_ns = START_S * SECOND_NS + int(time_s * SECOND_NS)
        yield (tip := tip.after(sign(IDENTITY, tip.successor(IDENTITY.id, time_ns, tip.version.body.root))))


def add(voter, times_s):
    chain = voter.ledger.chain
    for tip in later_tips(chain.tip, times_s):
        chain.extend([tip.version], [])


def listed(voter):
    """Maps each listed second, counted from the start, to its version."""
    dated = voter.workspace.dated_states
    return {second - START_S: state.version for second in dated.seconds() if (state := dated.at(second))}


async def test_a_name_means_the_last_version_of_its_two_seconds_once_no_other_can_come_between(voter):
    add(voter, [10.1, 10.5, 11.9, 12, 100.5])
    assert listed(voter) == {2: 0, 12: 3, 14: 4}
    assert [second for second in range(110) if voter.workspace.dated_states.at(START_S + second)] == [2, 12, 14]
    add(voter, [50, 60])  # made offline, and so given times just after the newest
    assert listed(voter) == {2: 0, 12: 3, 14: 4}
    add(voter, [200])
    assert listed(voter) == {2: 0, 12: 3, 14: 4, 102: 7}


async def test_the_name_of_a_dropped_version_means_nothing_and_each_that_is_kept_has_one(voter):
    add(voter, range(600, 5 * HOUR_S, 600))
    before, retained = listed(voter), voter.ledger.retained
    retained.adopt((ThinningPass(RetentionPolicy(), (START_S + 2 * DAY_S) * SECOND_NS, 29),))
    assert list(listed(voter).values()) == list(retained.numbers(0, 29)) == [5, 11, 17, 23]
    assert {second for second in before if voter.workspace.dated_states.at(START_S + second)} == set(listed(voter))


async def test_a_long_history_is_listed_in_full_at_its_end_and_ever_more_thinly_back_to_its_start(voter):
    ages_s = sorted({*range(0, 1000, 2), *(2 * int(500 * 1.01**step) for step in range(1150))}, reverse=True)
    add(voter, [ages_s[0] + 2 - age_s for age_s in ages_s])
    numbers = list((found := listed(voter)).values())
    assert len(numbers) <= MAX_OF_A_KIND and numbers[0] < 15
    assert numbers[1 - UNSPACED :] == list(range(len(ages_s) + 1 - UNSPACED, len(ages_s)))
    assert all(later - earlier <= max(2, (max(found) - earlier) / 5) for earlier, later in pairwise(found))


async def test_versions_whose_records_are_not_here_are_passed_over(voter):
    add(voter, [10, 20, 30])
    *_, last = later_tips(voter.ledger.chain.tip, range(100, 1000, 10))
    voter.ledger.chain.skip_to(last, [])
    add(voter, [2000, 3000])
    assert [second - START_S for second in voter.workspace.dated_states.seconds()] == [2, 12, 22, 32, 992, 2002, 3002]


async def test_the_state_before_an_uncommitted_change_has_a_name_until_that_commits(voter, monkeypatch):
    """Nothing commits while this test does not yield."""
    for name, time_s in (("a", 11.5), ("b", 12.5), ("c", 13), ("d", 100)):
        monkeypatch.setattr(time, "time_ns", lambda time_s=time_s: int((START_S + time_s) * SECOND_NS))
        voter.create(name)
        voter.workspace.publisher.publish()
    dated = voter.workspace.dated_states
    states = {second - START_S: Records(state.tree) for second in dated.seconds() if (state := dated.at(second))}
    names = {second: "".join(each for each in "abcd" if state.find(each.encode())) for second, state in states.items()}
    assert names == {11: "", 13: "ab", 99: "abc"}
    await voter.commit()
    assert listed(voter) == {2: 0, 12: 1, 14: 3}
    assert not any(dated.at(START_S + second) for second in names)


def test_the_listing_takes_no_other_name_and_no_change(solo):
    times = solo.root / ".snapshots/@times"
    assert times.is_dir() and "@times" not in os.listdir(times.parent)
    for name in ("0", "@now", "2026-02-30T00.00.00Z", "0001-01-01T00.00.00Z", "9999-12-31T23.59.59Z", "\udcff"):
        with fails_with(errno.ENOENT):
            (times / name).stat()
    with fails_with(errno.EROFS):
        (times / "new").mkdir()
    with fails_with(errno.EROFS):
        times.rmdir()
