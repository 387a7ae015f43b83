"""Policies of a second or two, on real devices."""

import os
from contextlib import closing

from oceanfs.blocks.store import Store
from oceanfs.history.policy import MAX_THINNINGS
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.peer_progress import PeerProgress
from testkit.archives import stored_bytes
from testkit.devices import Device, Fleet, settle, wait_for
from tests.faults.test_dropped_history import MIB
from tests.trees import texts
from tests.trust.callers import identity_of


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

    bob.sync()  # The command waits only a few seconds for a writer that is still fetching.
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


def test_an_old_version_that_an_absent_lazy_writer_has_restored_is_still_whole_when_it_returns(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.root / "film").write_bytes(film := os.urandom(MIB))
    old = ann.sync()
    laptop = fleet.lazy(ann, "laptop")
    ann.client.set_retention("all:1h")
    (ann.root / "film").unlink()
    settle(ann, laptop)
    assert os.listdir(laptop.root / f".snapshots/{old}") == ["film"]
    ann.stop()
    with closing(Store(ann.state / "store")) as store:  # It says that by itself only every 15 minutes.
        ledger = Ledger(store)
        PeerProgress(store, ledger).note_passed(identity_of(laptop).id, ledger.tip.number)
    laptop.go_offline()
    ann.mount()
    laptop.ctl("restore", laptop.root / "film", "--at", str(old))
    laptop.client.create_snapshot("train")

    wait_for(lambda: (ann.client.forecast("all:1s").last or 0) >= old, "the version to be a second old")
    ann.client.set_retention("all:1s")
    assert ann.client.gc().held_back_by == ("laptop",)
    assert "dropped" in ann.refusal("diff", str(old))
    laptop.go_online()
    settle(ann, laptop)
    assert (ann.root / "film").read_bytes() == (ann.root / ".snapshots/train/film").read_bytes() == film


def test_what_a_policy_dropped_stays_dropped_after_more_policies_than_the_roster_lists(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    dropped = write_and_delete(ann)
    wait_for(lambda: ann.client.forecast("all:1s").last == dropped, "the version to be a second old")
    ann.client.set_retention("all:1s")
    ann.client.gc()
    for days in range(1, MAX_THINNINGS + 2):
        ann.client.set_retention(f"all:{days}d")
    bob = fleet.invited(ann, "bob").mount()
    settle(ann, bob)
    for device in (ann, bob):
        assert "dropped" in device.refusal("diff", str(dropped))
        assert (device.client.fsck().clean, device.status().damaged_blocks) == (True, 0)
