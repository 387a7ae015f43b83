import pytest

from oceanfs.location.policy import DhtSettings, ReplicationPolicy, sample_size


@pytest.mark.parametrize(
    ("online", "asked_for", "copies"),
    [(0.5, 0.999, 10), (0.5, 0.99, 7), (0.8, 0.999, 5), (1, 0.999, 3), (0, 0.999, 32)],
)
def test_copies_follow_from_who_is_online_and_what_is_asked_for(online, asked_for, copies):
    policy = ReplicationPolicy(DhtSettings(availability=asked_for))
    for _ in range(20):
        policy.note_sample(round(online * 40), 40)
    assert policy.copies == copies


def test_the_sample_stops_growing_with_the_volume():
    assert [sample_size(peers) for peers in (0, 2, 100, 1000, 10**6)] == [0, 2, 31, 41, 43]


def test_rounds_slow_while_copies_are_in_place_and_quicken_when_they_are_not():
    policy, intervals = ReplicationPolicy(DhtSettings(min_interval_s=10, max_interval_s=40)), []
    for present in (5, 5, 5, 2, 2, 2):
        policy.note_round(present, 5)
        intervals.append(policy.interval_s)
    assert intervals == [20, 40, 40, 20, 10, 10]
