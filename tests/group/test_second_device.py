"""Of two devices, the second goes on while the first is off, and takes over if that is lost."""

from testkit.archives import key_of, recovered
from testkit.devices import Fleet, settle, wait_for
from tests.group.steps import commit, weights, write
from tests.trees import texts


def test_its_work_shows_in_the_log_can_be_restored_and_is_archived(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    ann.client.export_key(key_of(fleet))
    commit(ann, "draft", "one\n")
    settle(ann, bob)
    (shelf := fleet.directory / "shelf").mkdir()
    bob.client.archive_set(1, [shelf])
    ann.stop()
    wait_for(lambda: not bob.connected(), "bob to be alone")
    write(bob, "draft", "two\n")
    write(bob, "other")
    (bob.root / "draft").rename(bob.root / "final")
    write(bob, "final", "three\n")

    entries = bob.json("log", bob.root / "final")
    assert [(each["version"] is None, each["device"]) for each in entries[-2:]] == [(True, "bob"), (False, "ann")]
    assert "not committed" in bob.ctl("log").stdout
    assert [each["device"] for each in bob.json("log", "--committed", bob.root / "final")] == ["ann"]
    bob.ctl("restore", bob.root / "draft", "--at", entries[-2]["when"])
    assert (bob.root / "draft").read_text() == "one\ntwo\n"

    written = texts(bob.root)
    assert bob.client.archive_now().recoverable
    bob.stop()
    heir = recovered(fleet, [shelf])
    heir.sync()
    assert texts(heir.root) == written
    bob.mount()
    settle(heir, bob)
    assert texts(bob.root) == texts(heir.root) == written


def test_an_admin_takes_over_with_one_command_and_the_first_device_can_still_return(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    bob, cat = fleet.invited(ann, "bob", "admin").mount(), fleet.invited(ann, "cat", voter=False)
    settle(ann, bob, cat)
    assert "nothing to recover" in bob.refusal("recover", "--yes")
    ann.go_offline()
    commit(ann, "first")
    write(bob, "second")
    assert "is no admin" in cat.refusal("recover", "--yes")
    assert "--yes" in bob.ctl("recover", code=1).stderr
    assert bob.status().generation == 0
    bob.ctl("recover", "--yes")
    bob.sync()
    assert weights(bob) == {"bob": 1}
    ann.go_online()
    settle(ann, bob, cat)
    assert texts(ann.root) == texts(bob.root) == {"first": "first", "second": "second"}


def test_a_former_admin_cannot_take_over_from_when_it_was_one(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    bob = fleet.invited(ann, "bob", "admin").mount()
    settle(ann, bob)
    bob.go_offline()
    ann.ctl("members", "set", "bob", "--role", "writer")
    bob.ctl("recover", "--yes")
    bob.client.create_bundle(bundle := fleet.directory / "bundle")
    assert "voided" in ann.refusal("bundle", "apply", bundle)
    assert ann.status().generation == 0
