"""An update that a device cannot merge stops nothing else, loses nothing, and shows in `status`."""

import shlex

from testkit.devices import Device, Fleet, apart, settle, wait_for
from tests.other_release import NEWER_MODE, carry, publish, running_with, unlike_pair
from tests.trees import texts


def cautions(device: Device, kind: str) -> list:
    return [each for each in device.status().cautions if each.kind == kind]


def test_an_update_whose_merge_raises_is_set_aside_and_the_rest_commits(fleet: Fleet) -> None:
    with unlike_pair(fleet, "faulty_merge") as (ann, bob):
        with apart(bob):
            publish(ann, "anns", "first")
            ann.sync()
            publish(bob, "bad", "poison")
            publish(bob, "later", "harmless")
            carry(bob, ann)
            wait_for(lambda: not ann.status().pending, "the updates to commit")
        settle(ann, bob)
        for device in (ann, bob):
            assert texts(device.root) == {"anns": "first", "later": "harmless"}
            (caution,) = cautions(device, "set_aside")
        command = shlex.split(caution.advice.split("`")[1])
        assert f".snapshots/{command[-1]}" in caution.message
        assert bob.ctl(*command[1:]).stdout.split()[-1] == "bad"
        assert texts(bob.root / ".snapshots" / command[-1]) == {"bad": "poison"}
        for name in command[-2:]:
            bob.ctl("snapshot", "delete", name)
        settle(ann, bob)
        assert not cautions(ann, "set_aside") + cautions(bob, "set_aside") + cautions(bob, "mismerge")
        assert not bob.client.snapshots()
    assert "ZeroDivisionError: a fault in the merge" in ann.log()
    ann.expected_errors = ["cannot be merged", "Traceback"]


def test_an_update_in_a_newer_format_waits_for_a_device_that_can_read_it(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    with running_with(bob, "newer_inodes"), apart(bob):
        publish(ann, "anns", "first")
        ann.sync()
        (bob.root / "new").touch(NEWER_MODE)
        publish(bob, "new", "in a newer format")
        publish(bob, "later", "follows it")
        carry(bob, ann)
        (caution,) = wait_for(lambda: cautions(ann, "unreadable_update"), "a warning")
        assert "bob" in caution.message
        waiting = ann.status().pending
        publish(ann, "meanwhile", "still commits")
        ann.sync()
        assert ann.status().pending == waiting >= 2
        assert texts(ann.root) == {"anns": "first", "meanwhile": "still commits"}
    with running_with(ann, "newer_inodes"):
        wait_for(lambda: not ann.status().pending, "the upgraded device to commit it")
        ann.sync()
        assert texts(ann.root).items() >= {("new", "in a newer format"), ("later", "follows it")}
        assert not cautions(ann, "unreadable_update")


def test_own_work_stays_in_view_while_it_waits_to_be_merged_into_a_newer_format(fleet: Fleet) -> None:
    with unlike_pair(fleet, "newer_inodes") as (ann, bob):
        publish(ann, "file", "old")
        settle(ann, bob)
        with apart(bob):
            publish(bob, "file", "bob's")
            (ann.root / "file").chmod(NEWER_MODE)
            ann.sync()
            carry(ann, bob)
            wait_for(lambda: cautions(bob, "unreadable_update"), "a warning")
            publish(bob, "other", "written meanwhile")
            assert texts(bob.root) == {"file": "bob's", "other": "written meanwhile"}
        settle(ann, bob)
        assert texts(ann.root) == {"file": "bob's", "other": "written meanwhile"}
        assert [each.advice for each in cautions(bob, "upgrade_needed")] == ["Upgrade OceanFS on this device."]
