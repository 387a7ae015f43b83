"""Voters do not redo merges, so an update's author does."""

from testkit.devices import Device, Fleet, apart, settle, wait_for
from tests.other_release import carry, publish, running_with, unlike_pair
from tests.trees import texts
from tests.trust.liar import able_to_lie, lying


def test_an_author_notices_a_merge_that_left_its_work_out_and_keeps_the_work(fleet: Fleet) -> None:
    with able_to_lie(fleet.device("liam").init()) as liam:
        liam.mount()
        bob = fleet.invited(liam, "bob", voter=False).mount()
        settle(liam, bob)
        with lying(liam, "false_merges"):
            with apart(bob):
                (liam.root / "first").write_text("liam's")
                liam.sync()
                (bob.root / "second").write_text("bob's")
                bob.client.last_update()
            wait_for(lambda: any("liam did not merge" in each for each in bob.status().warnings), "a warning")
        assert texts(bob.root / ".snapshots" / bob.client.snapshots()[0].name)["second"] == "bob's"


def have_merged(proposer: Device, author: Device, count: int) -> None:
    with apart(author):
        publish(proposer, "first", "the proposer's")
        proposer.sync()
        for number in range(count):
            publish(author, f"file-{number}", "the author's")
        carry(author, proposer)
        wait_for(lambda: not proposer.status().pending, "the updates to commit")
    settle(proposer, author)


def findings(device: Device) -> dict[str, str]:
    return {each.kind: each.message for each in device.status().cautions if "merge" in each.kind}


def test_a_merge_by_other_rules_is_not_called_wrong_and_does_not_go_unnoticed(fleet: Fleet) -> None:
    with unlike_pair(fleet, "other_merge", "rules_99") as (ann, bob):
        have_merged(ann, bob, 1)
        found = wait_for(lambda: findings(bob), "a notice")
    assert list(found) == ["unchecked_merge"]
    assert "it names merge rules 99," in found["unchecked_merge"]
    assert texts(bob.root / ".snapshots" / bob.client.snapshots()[0].name) == {"file-0": "the author's"}


def test_the_first_rules_excuse_only_the_merges_of_what_was_written_before_an_upgrade(fleet: Fleet) -> None:
    with unlike_pair(fleet, "other_merge", "rules_1") as (ann, bob):
        bob.go_offline()
        with running_with(bob, "first_format"):
            publish(bob, "early", "before the upgrade")
        have_merged(ann, bob.mount(), 1)
        assert list(wait_for(lambda: findings(bob), "a notice")) == ["unchecked_merge"]
    (snapshot,) = bob.client.snapshots()
    assert texts(bob.root / ".snapshots" / snapshot.name).keys() == {"early", "file-0"}


def test_checks_that_were_due_at_a_crash_are_all_made_afterwards(fleet: Fleet) -> None:
    with unlike_pair(fleet, "other_merge") as (ann, bob), running_with(bob, "stalled_audit"):
        have_merged(ann, bob, 5)
        assert not findings(bob)
    bob.mount()
    wait_for(lambda: len(bob.client.snapshots()) >= 5, "each merge to be checked")
    assert list(findings(bob)) == ["mismerge"]
