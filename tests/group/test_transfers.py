"""Weight changes hands between two devices, whoever else is there."""

from contextlib import closing
from pathlib import Path

import pytest

from oceanfs import OceanError
from oceanfs.blocks.store import Store
from oceanfs.ledger.clone_detector import CloneDetector
from testkit.devices import ANY_PORT, Device, Fleet, apart, settle, wait_for
from tests.group.steps import (
    about,
    carry,
    commit,
    events,
    reconnect,
    voters,
    wait_for_weights,
    warnings,
    weights,
    write,
)
from tests.trees import texts


def test_a_gift_is_recorded_and_shown_everywhere(three: list[Device]) -> None:
    ann, bob, cat = three
    assert bob.ctl("weight", "give", "cat", "12.5%").stderr == "Gave 12.5% of the weight to cat.\n"
    settle(ann, bob, cat)
    assert {each["name"]: each["weight"] for each in ann.json("members")} == about(ann=33.3, bob=20.8, cat=45.8)
    assert events(ann)[0] == "bob gave 12.5% of the weight to cat"


def test_a_move_that_cannot_be_made_says_why_and_moves_nothing(three: list[Device]) -> None:
    ann, _, cat = three
    assert "has 33.33% of the weight" in ann.refusal("weight", "give", "bob", "34")
    assert "not a percentage" in ann.ctl("weight", "give", "bob", "0", code=2).stderr
    assert "not a value for weight_target" in ann.refusal("weight", "target", "heavy")
    with apart(cat):
        wait_for(lambda: "cat" not in ann.connected(), "cat to be gone")
        for attempt, reason in [
            (lambda: ann.client.give_weight("nobody", 0.1), "no device named 'nobody'"),
            (lambda: ann.client.give_weight("ann", 0.1), "name another"),
            (lambda: ann.client.give_weight("bob", -1), "above 0%"),
            (lambda: ann.client.proxy("ann"), "name another"),
            (lambda: ann.client.proxy_for("ann", "bob"), "bob is not absent"),
            (lambda: cat.client.give_weight("ann", 0.1), "not in reach.*--unmet"),
            (lambda: cat.client.proxy_for("bob", "ann"), "bob is not in reach"),
        ]:
            with pytest.raises(OceanError, match=reason):
                attempt()
    assert not ann.client.unproxy()
    assert weights(ann) == weights(cat) == about(ann=33.3, bob=33.3, cat=33.3)


def test_a_gift_carried_in_the_middle_of_an_election_brings_its_vote_along(three: list[Device]) -> None:
    ann, bob, cat = three
    with apart(ann, bob, cat):
        for device in three:
            write(device, f"by-{device.name}")
        assert "when a majority is in reach" in ann.ctl("weight", "give", "bob", "30", "--unmet").stderr
        carry(ann, bob)
        bob.sync()
        assert weights(bob) == about(ann=3.3, bob=63.3, cat=33.3)
        assert {"by-ann", "by-bob"} <= texts(bob.root).keys()
    settle(ann, bob, cat)
    assert {"by-ann", "by-bob", "by-cat"} <= texts(cat.root).keys()
    assert not any(device.status().proofs for device in three)


def test_a_giver_that_crashes_does_not_have_the_weight_again(three: list[Device]) -> None:
    _, bob, cat = three
    with apart(cat):
        assert not cat.client.give_weight("ann", 0.3, unmet=True)
        cat.kill()
        assert weights(cat.start()) == about(ann=63.3, bob=33.3, cat=3.3)
    cat.ctl("mount", cat.root)
    wait_for_weights(bob, ann=63.3, bob=33.3, cat=3.3)


def test_a_transfer_made_while_a_vote_is_being_synced_is_not_taken_for_a_rollback(tmp_path: Path) -> None:
    with closing(Store(tmp_path / "store")) as store:
        clone_detector = CloneDetector(store)
        for _ in ("vote", "transfer"):
            store.write([clone_detector.row_for_next_vote()])
        for _ in ("transfer", "vote"):
            clone_detector.note_vote_durable()
        assert clone_detector.counter.votes == 2 and clone_detector.remembers(clone_detector.counter)


def test_a_proxy_commits_alone_until_the_weight_is_asked_back(three: list[Device]) -> None:
    ann, bob, cat = three
    assert "ann votes for this device" in bob.ctl("proxy", "ann").stderr
    assert "ann votes for this device" in warnings(bob)
    assert "lent to ann already" in bob.refusal("proxy", "cat")
    assert [each["lent"] for each in ann.json("members")] == pytest.approx([0, 1 / 3, 0])
    with pytest.raises(OceanError, match=r"has 33\.33% of the weight"):
        ann.client.give_weight("cat", 0.5)
    with apart(bob, cat):
        commit(ann, "alone")
    bob.restart()
    settle(ann, bob, cat)
    assert weights(bob) == about(ann=66.7, cat=33.3)
    assert "has its weight back" in bob.ctl("unproxy").stderr
    wait_for_weights(cat, ann=33.3, bob=33.3, cat=33.3)


def test_weight_is_lent_and_asked_back_by_bundle(three: list[Device]) -> None:
    ann, bob, cat = three
    with apart(ann, bob, cat):
        assert not bob.client.proxy("ann", unmet=True)
        carry(bob, ann)
        commit(ann, "by-proxy")
        carry(ann, bob)
        with pytest.raises(OceanError, match="comes back when"):
            bob.client.unproxy()
        carry(bob, ann)
        carry(ann, bob)
        assert weights(bob) == about(ann=33.3, bob=33.3, cat=33.3)


def test_two_that_name_each_other_as_proxy_do_not_pass_the_weight_for_ever(three: list[Device]) -> None:
    ann, bob, cat = three
    with apart(ann, bob):
        ann.client.proxy("bob", unmet=True)
        bob.client.proxy("ann", unmet=True)
    reconnect(*three)
    for number in range(5):
        commit(cat, f"meanwhile-{number}")
    settle(ann, bob, cat)
    before = len(events(cat))
    commit(cat, "later")
    assert len(events(cat)) == before
    ann.client.unproxy()
    bob.client.unproxy()
    wait_for_weights(cat, ann=33.3, bob=33.3, cat=33.3)


def test_commits_go_on_when_no_two_devices_are_ever_online_at_once(three: list[Device]) -> None:
    ann, bob, cat = three
    with apart(ann, bob, cat):
        for device in three:
            write(device, f"round-{device.name}")

        def has_gone_round() -> bool:
            for sender, receiver in [(ann, bob), (bob, cat), (cat, ann)]:
                carry(sender, receiver)
            return not any(device.status().pending for device in three)

        wait_for(has_gone_round, "all to commit")
        assert len({device.status().vguid for device in three}) == 1
        assert {"round-ann", "round-bob", "round-cat"} <= texts(bob.root).keys()


def meet(*pair: Device) -> None:
    reconnect(*pair)
    wait_for(lambda: not any(device.status().quorum for device in pair), "word that the others are away")
    for device in pair:
        device.go_offline()


def test_two_of_five_move_weight_and_commit_by_meeting_the_others_in_pairs(fleet: Fleet) -> None:
    ann, bob, cat, dan, eve = five = voters(fleet, "ann", "bob", "cat", "dan", "eve")
    for device in (cat, dan, eve):
        device.go_offline()
    write(ann, "in-pairs")
    wait_for(lambda: not (ann.status().quorum or bob.status().quorum), "the others to be gone")
    version = ann.status().version

    assert not bob.client.give_weight("ann", 0.05)
    assert weights(ann) == about(ann=25, bob=15, cat=20, dan=20, eve=20)
    assert not bob.client.proxy("ann")
    assert weights(ann) == about(ann=40, cat=20, dan=20, eve=20)
    assert bob.client.unproxy()
    assert weights(bob) == about(ann=25, bob=15, cat=20, dan=20, eve=20)
    assert ann.status().version == version

    ann.go_offline()
    bob.go_offline()

    def has_committed() -> bool:
        for pair in [(bob, cat), (cat, dan), (dan, ann), (ann, bob)]:  # none of which is a majority
            meet(*pair)
        return not ann.status().pending

    wait_for(has_committed, "a commit")
    reconnect(*five)
    settle(*five)
    assert weights(eve) == about(ann=25, bob=15, cat=20, dan=20, eve=20)


def test_expected_voters_get_their_final_share_as_they_join(fleet: Fleet) -> None:
    ann = fleet.device("ann")
    ann.ctl("init", "--name", "ann", "--listen", ANY_PORT, "--expect-voters", "4")
    fleet.invited(ann.start(), "bob")
    assert weights(ann) == about(ann=75, bob=25)
    for name in ("cat", "dan"):
        fleet.invited(ann, name)
    assert weights(ann) == about(ann=25, bob=25, cat=25, dan=25)
