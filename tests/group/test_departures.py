"""Leaving the volume strands neither the others nor the leaver's own work."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from oceanfs.errors import OceanError
from testkit.devices import Device, Fleet, apart, settle, wait_for
from tests.group.steps import carry, commit, reconnect, warnings, write
from tests.trees import texts


def test_a_voter_that_alone_has_the_commit_of_its_revocation_passes_it_on(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    ann.client.set_member("bob", role="admin")
    settle(ann, bob)
    with apart(ann, bob):
        with pytest.raises(OceanError, match="majority"):
            bob.client.revoke("ann")
        carry(bob, ann)
        wait_for(lambda: not ann.status().member, "ann to commit its own revocation")
        assert "the other devices may not know" in warnings(ann)
        ann.restart()
    wait_for(lambda: "was revoked" in warnings(ann), "ann to hear that bob knows")
    commit(bob, "alone")
    assert [member.name for member in bob.status().members] == ["bob"]
    wait_for(lambda: ann.status().listening is None, "ann to fall silent")


def test_two_that_retire_at_once_do_not_leave_their_work_to_each_other(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")

    def retire(device: Device, timeout_s: float) -> bool:
        try:
            return bool(device.client.retire(timeout_s))
        except OceanError:
            return False

    with apart(ann), ThreadPoolExecutor() as pool:
        for device in (bob, cat):
            commit(device, device.name)
        assert sum(pool.map(retire, (bob, cat), (1, 1))) <= 1
    stayers = [device for device in (bob, cat) if device.status().member]
    reconnect(ann, stayers[0])
    wait_for(lambda: ann.sync() and texts(ann.root) == {"bob": "bob", "cat": "cat"}, "ann to have the work of both")


def test_a_revoked_device_that_applies_a_later_bundle_keeps_its_unsent_work(fleet: Fleet) -> None:
    ann, _, cat = fleet.mounted("ann", "bob", "cat")
    cat.go_offline()
    write(cat, "unsent")
    ann.client.revoke("cat")
    commit(ann, "later")
    ann.client.create_bundle(bundle := ann.home / "bundle")
    for _ in range(2):
        assert "no longer a member" in cat.refusal("bundle", "apply", bundle)
        cat.restart()
        assert texts(cat.root) == {"unsent": "unsent"} and "was revoked" in warnings(cat)
