"""Policies of a second or two, on real devices."""

import os

from testkit.archives import stored_bytes
from testkit.devices import Device, Fleet, settle, wait_for
from tests.faults.test_dropped_history import MIB
from tests.trees import texts


def write_and_delete(device: Device, name: str = "big") -> int:
    (device.root / name).write_bytes(os.urandom(8 * MIB))
    version = device.sync()
    (device.root / name).unlink()
    device.sync()
    return version


def test_expired_versions_give_back_their_space_everywhere_unasked_and_snapshots_stay(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    server = fleet.invited(ann, "server", "storage")
    (ann.root / "note").write_text("first")
    ann.client.create_snapshot("named")
    (ann.root / "note").write_text("second")
    assert ann.client.set_retention("all:2s").policy == "all:2s away:90d"
    dropped = write_and_delete(ann)
    settle(ann, bob, server)
    for device in (ann, bob, server):
        wait_for(lambda device=device: stored_bytes(device) < MIB, f"{device.name} to collect")
        assert device.client.fsck().clean
    assert "dropped" in bob.refusal("diff", str(dropped))
    assert str(dropped) not in os.listdir(bob.root / ".snapshots")
    assert texts(bob.root / ".snapshots/named") == {"note": "first"}
    assert texts(bob.root) == {"note": "second"}

    ann.client.set_retention("forever")
    carol = fleet.invited(ann, "carol").mount()
    settle(ann, carol)
    assert carol.client.fsck().clean
    assert not carol.status().damaged_blocks
    assert dropped not in [entry.version for entry in carol.client.log()]


def test_a_shorter_policy_shows_what_would_go_and_asks(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    dropped = write_and_delete(ann)
    wait_for(lambda: ann.client.forecast("all:1s").last == dropped, "the version to be a second old")
    asked = ann.ctl("retention", "all:1s", code=1).stderr
    assert f"from 0 to {dropped}, will go for good" in asked
    assert "hold 8.0 MiB" in asked
    assert ann.json("retention")["policy"] == "all:1d hourly:30d daily:1y away:90d"
    assert "Only an admin" in bob.refusal("retention", "all:1s", "--yes")
    assert "all:1d" in ann.refusal("retention", "sometimes")

    assert ann.json("retention", "all:1s", "--yes")["oldest"] > dropped
    assert stored_bytes(ann) < MIB
    bob.sync()
    assert bob.client.retention().policy == "all:1s away:90d"


def test_the_log_of_a_file_whose_changes_were_all_dropped_says_so(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    assert "No committed version has touched" in ann.ctl("log", ann.root / "note").stderr
    (ann.root / "note").write_text("first")
    ann.sync()
    write_and_delete(ann)
    oldest = ann.client.drop_history().oldest
    assert f"The history before version {oldest} has been dropped" in ann.ctl("log", ann.root / "note").stderr


def test_an_absent_writer_holds_space_back_until_it_has_been_away_too_long(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    (ann.root / "list").write_text("one\ntwo\nthree\n")
    settle(ann, bob)
    bob.go_offline()
    (bob.root / "list").write_text("one\ntwo\nthree, from the train\n")
    (ann.root / "list").write_text("one, at home\ntwo\nthree\n")
    ann.client.set_retention("all:1s")
    dropped = write_and_delete(ann)
    wait_for(lambda: ann.client.retention().oldest > dropped, "the version to expire")
    assert ann.client.gc().held_back_by == ("bob",)
    assert stored_bytes(ann) > 8 * MIB

    ann.client.set_retention("all:1s away:1s")
    wait_for(lambda: stored_bytes(ann) < MIB, "ann to stop waiting")
    bob.go_online()
    settle(ann, bob)
    assert texts(ann.root) == texts(bob.root) == {"list": "one, at home\ntwo\nthree, from the train\n"}
    for device in (ann, bob):
        assert device.client.fsck().clean
        assert not device.status().damaged_blocks
