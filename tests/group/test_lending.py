"""The weight of a voter that stays away is lent by election."""

import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from oceanfs import OceanError
from testkit.devices import Device, Fleet, apart, settle, wait_for
from tests.group.steps import about, commit, events, exported_key, reconnect, voters, wait_for_weights, weights
from tests.trees import texts


def test_of_five_voters_three_die_one_at_a_time_and_the_last_two_commit(fleet: Fleet) -> None:
    ann, bob, cat, dan, eve = five = voters(fleet, "ann", "bob", "cat", "dan", "eve")
    for device in five:
        device.configure("lend_after", "0.2s")
    eve.kill()
    wait_for_weights(ann, ann=25, bob=25, cat=25, dan=25)
    dan.kill()
    wait_for_weights(ann, ann=33.3, bob=33.3, cat=33.3)
    assert events(ann)[0] == "dan's weight was lent to the other voters"
    cat.kill()
    for number in range(8):  # later updates are published half a second apart, so this outlasts lend_after
        commit(ann, f"file-{number}")
    assert weights(ann) == about(ann=33.3, bob=33.3, cat=33.3)

    for device in (cat, dan, eve):
        device.start()
    wait_for_weights(ann, ann=20, bob=20, cat=20, dan=20, eve=20)
    for device in five:
        device.configure("lend_after", "never")
    wait_for(lambda: not any(member.lent for member in ann.status().members), "every loan to end")
    settle(*five)
    ann.kill()
    bob.kill()
    commit(eve.mount(), "by-the-returned")
    assert len(texts(eve.root)) == 9


def test_an_elected_proxy_votes_until_the_absent_voter_returns(three: list[Device]) -> None:
    ann, bob, cat = three
    with apart(cat):
        wait_for(lambda: "cat" not in ann.connected() | bob.connected(), "cat to be gone")
        with pytest.raises(OceanError, match="cannot stand in for itself"):
            bob.client.proxy_for("cat", "cat")
        assert bob.ctl("proxy", "ann", "--for", "cat").stderr == "ann votes for cat until that returns.\n"
        settle(ann, bob)
        with pytest.raises(OceanError, match="cat holds no weight"):
            bob.client.proxy_for("bob", "cat")
        with apart(bob):
            commit(ann, "alone")
    wait_for_weights(bob, ann=33.3, bob=33.3, cat=33.3)


@contextmanager
def frozen(device: Device) -> Iterator[None]:
    """Its connections stay open for a moment. Killing it then saves waiting until they are dropped. It ends dead."""
    os.kill(device.status().pid, signal.SIGSTOP)
    killing = threading.Timer(0.3, device.kill)
    killing.start()
    try:
        yield
    finally:
        killing.join()


def test_a_voter_that_has_just_frozen_is_not_taken_to_be_in_reach(three: list[Device]) -> None:
    ann, bob, cat = three
    key = exported_key(ann).read_bytes()
    with frozen(cat), ThreadPoolExecutor() as pool:
        election = pool.submit(ann.client.proxy_for, "bob", "cat")
        with pytest.raises(OceanError, match="cat is not in reach"):
            ann.client.proxy("cat")
        election.result()
    assert weights(ann) == about(ann=33.3, bob=66.7)
    with frozen(bob):
        assert "takes all the weight" in ann.client.recovery_risks(key)[0]
    reconnect(ann, bob.mount(), cat.mount())
    wait_for_weights(ann, ann=33.3, bob=33.3, cat=33.3)


def test_a_minority_cannot_elect_itself_a_proxy_even_later(three: list[Device]) -> None:
    ann, bob, cat = three
    earlier = events(ann)
    with apart(ann):
        with pytest.raises(OceanError, match="majority"):
            ann.client.proxy_for("ann", "bob")
        assert not ann.status().quorum
    settle(ann, bob, cat)
    with apart(bob):
        commit(cat, "without-bob")
        commit(ann, "still-without-bob")
        assert events(ann) == earlier
