"""`members set` and `retire`."""

import errno
import os
import re
import struct

import pytest

from oceanfs import OceanError
from testkit.devices import Device, Fleet, apart, fails_with, settle, wait_for
from tests.group.steps import about, commit, events, reconnect, wait_for_weights, warnings, weights, write
from tests.trees import texts

PLAIN_ACL = struct.pack("<I" + "HHi" * 3, 2, 0x01, 6, -1, 0x04, 0, -1, 0x20, 0, -1)


def appoint(admin: Device, device: Device, role: str) -> None:
    """Returns when the device has started anew in that role, if it has to."""
    starts, old = device.log().count("serving"), device.status().role
    admin.client.set_member(device.name, role=role)
    is_anew = "storage" in (old, role)
    wait_for(lambda: device.log().count("serving") == starts + is_anew and device.status().role == role, role)


def test_a_running_device_takes_each_role_in_turn(three: list[Device]) -> None:
    ann, bob, cat = three
    pid = bob.pid()
    write(bob, "as-writer")
    settle(ann, bob)

    appoint(ann, bob, "reader")
    commit(ann, "for-the-reader")
    bob.sync()
    assert texts(bob.root).keys() >= {"as-writer", "for-the-reader"}
    with fails_with(errno.EROFS):
        write(bob, "refused")

    appoint(ann, bob, "storage")
    assert (bob.status().mountpoint, bob.mountpoints(), bob.status().key_epoch) == (None, [], 1)
    assert "storage device" in bob.refusal("mount", bob.root)
    with apart(cat):
        commit(ann, "with-a-keyless-vote")
    ann.client.drop_history()
    settle(ann, bob, cat)
    bob.client.gc(force=True)

    appoint(ann, bob, "admin")
    commit(bob.mount(), "as-admin")
    appoint(bob, bob, "writer")
    settle(ann, bob, cat)
    assert texts(bob.root) == texts(cat.root)
    assert (bob.pid(), bob.client.fsck().clean, events(cat)[0]) == (pid, True, "bob set bob to writer")


@pytest.mark.parametrize("strict", [False, True])
def test_what_is_open_outlasts_a_change_of_role_and_a_reader_can_change_nothing(fleet: Fleet, strict: bool) -> None:
    ann = fleet.founder().mount()
    bob = fleet.invited(ann, "bob", voter=False)
    (inner := bob.mount(strict=strict).root / "inner").mkdir()
    (file := inner / "file").write_text("one ")
    os.setxattr(file, "user.tag", b"x")
    directory, appender = os.open(inner, os.O_RDONLY), os.open(file, os.O_WRONLY | os.O_APPEND)
    settle(ann, bob)
    appoint(ann, bob, "reader")
    for change in (
        lambda: os.write(appender, b"refused "),
        lambda: os.ftruncate(appender, 0),
        lambda: os.posix_fallocate(appender, 0, 100),
        lambda: os.open(inner, os.O_TMPFILE | os.O_WRONLY),
        lambda: os.open(file, os.O_WRONLY),
        lambda: os.open(file, os.O_RDONLY | os.O_TRUNC),
        lambda: os.chmod(file, 0o600),
        lambda: os.setxattr(file, "user.tag", b"y"),
        lambda: os.removexattr(file, "user.tag"),
        lambda: os.rename(file, inner / "new"),
        lambda: os.link(file, inner / "new"),
        lambda: os.symlink("file", inner / "new"),
        lambda: os.mkfifo(inner / "new"),
        lambda: os.mkdir("new", dir_fd=directory),
        lambda: os.mkdir(bob.root / ".snapshots/new"),
        lambda: os.setxattr(file, "system.posix_acl_access", PLAIN_ACL),
        lambda: os.unlink(file),
    ):
        with fails_with(errno.EROFS):
            change()
    assert (os.listdir(directory), file.read_text()) == (["file"], "one ")
    appoint(ann, bob, "writer")
    os.write(appender, b"two")
    os.close(appender)
    settle(ann, bob)
    assert texts(ann.root) == {"inner/file": "one two"}
    ann.client.revoke("bob")
    wait_for(lambda: not bob.status().member, "bob to hear")
    with fails_with(errno.EROFS):
        os.unlink("file", dir_fd=directory)
    assert file.read_text() == "one two"
    os.close(directory)


def test_a_writer_that_is_demoted_as_it_works_can_write_again_once_promoted(three: list[Device]) -> None:
    ann, bob, cat = three
    with apart(cat):
        write(cat, "never-sent")
        ann.client.set_member("cat", role="reader")
    wait_for(lambda: cat.status().role == "reader", "cat to hear")
    settle(ann, bob, cat)
    assert "never-sent" not in texts(ann.root) | texts(cat.root)
    past = re.search(r"never committed.* `(.snapshots/.*)`", warnings(cat))[1]
    assert texts(cat.root / past)["never-sent"] == "never-sent"
    appoint(ann, cat, "writer")
    commit(cat, "promoted")
    settle(ann, bob, cat)
    assert "promoted" in texts(ann.root) and "never committed" not in warnings(cat)


def test_a_vote_is_taken_away_and_given_back(three: list[Device]) -> None:
    ann, bob, cat = three
    bob.client.proxy("cat")
    assert ann.ctl("members", "set", "bob", "--no-voter").stderr == "Changed bob.\n"
    settle(ann, bob, cat)
    assert weights(bob).keys() == {"ann", "cat"}
    assert not bob.status().voting
    wait_for(lambda: "unproxy" not in warnings(bob), "bob to forget its proxy")
    ann.client.set_member("bob", voter=True)
    wait_for_weights(cat, ann=33.3, bob=33.3, cat=33.3)
    with apart(cat):
        commit(bob, "voting-again")


def test_a_change_that_cannot_be_made_says_why(three: list[Device]) -> None:
    ann, bob, _ = three
    assert "run it on ann" in bob.refusal("members", "set", "bob", "--role", "admin")
    assert "Give --role" in ann.ctl("members", "set", "bob", code=2).stderr
    assert "only admin" in ann.refusal("retire")
    assert ann.mountpoints()
    for name, role, reason in [("ann", "writer", "only admin"), ("x", "reader", "named")]:
        with pytest.raises(OceanError, match=reason):
            ann.client.set_member(name, role=role)


def test_asking_for_what_is_so_succeeds_unless_a_filed_change_will_undo_it(three: list[Device]) -> None:
    ann, bob, cat = three
    assert ann.ctl("members", "set", "bob", "--role", "writer", "--voter").stderr == "bob is that already.\n"
    with apart(ann):
        for role, reason in [("admin", "That is filed"), ("writer", "Another change to bob")]:
            with pytest.raises(OceanError, match=reason):
                ann.client.set_member("bob", role=role)
    wait_for(lambda: bob.status().role == "admin", "the filed change")
    settle(ann, bob, cat)
    assert not ann.client.set_member("bob", role="admin")
    assert ann.client.set_member("bob", role="writer")
    settle(ann, bob, cat)


def test_a_device_retires_with_no_quorum_and_its_heir_keeps_its_work_and_weight(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    cat.client.give_weight("ann", 0.2)
    settle(ann, bob, cat)
    for device in (ann, bob, cat):
        device.go_offline()
    write(bob, "unsent")
    assert "keep the state directory" in bob.refusal("retire", "--timeout", "0.1")
    assert (texts(bob.root), bob.status().voting) == ({"unsent": "unsent"}, True)

    reconnect(bob, cat)
    assert "cat holds its work" in bob.ctl("retire").stderr
    assert (bob.pid(), bob.mountpoints()) == (None, [])
    cat.kill()
    assert weights(cat.start()) == about(ann=53.3, cat=46.7)

    reconnect(ann, cat)
    wait_for(lambda: "bob retired" in events(ann), "the retirement to commit")
    ann.sync()
    assert texts(ann.root) == {"unsent": "unsent"}
    assert [member.name for member in ann.status().members] == ["ann", "cat"]
    assert not bob.start().status().member
    assert "has retired" in warnings(bob)
    assert "no longer a member" in bob.refusal("weight", "give", "ann", "1")


def test_a_voter_with_the_majority_retires_and_leaves_its_last_write(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    ann.client.set_member("bob", role="admin")
    with (ann.root / "open").open("w") as file:
        file.write("in use")
        assert "in use" in ann.refusal("retire")
    assert ann.client.retire() == "bob"
    ann.stop()
    commit(bob, "alone")
    wait_for(lambda: len(bob.status().members) == 1, "ann to be gone")
    assert texts(bob.root) == {"open": "in use", "alone": "alone"}
