"""The verdict on real daemons, as `status`, `doctor`, the page, the metrics and `sync` give it."""

import re
import shutil

from oceanfs import Volume, always
from oceanfs.ctl.checkup import group
from oceanfs.ui.access import PageAccess
from oceanfs.ui.endpoints.registry import EndpointContext
from oceanfs.ui.endpoints.status import overview
from testkit.devices import ANY_PORT, Device, Pair, free_address, settle, wait_for
from tests.ctl.test_doctor import examined
from tests.daemon.test_metrics import scrape


def write(device: Device, name: str) -> None:
    Volume(device.state).commit(always().write(name, name.encode() * 10_000))


def until(device: Device, kind: str, words: str = "") -> None:
    def has_come() -> bool:
        return (verdict := device.status().verdict).kind == kind and words in verdict.detail

    wait_for(has_come, f"the verdict {kind} with {words!r}")


def test_all_give_one_verdict_which_follows_the_disks_of_the_archive_and_of_the_key(disks, fleet):
    own, usb, address = disks.add("own"), disks.add("usb"), free_address()
    memory = disks.add("memory", is_a_drive=False)
    ann = fleet.device("ann")
    ann.state = own / "state"
    disks.run(ann.init(), "start").configure("metrics", address)

    def assert_all_say(kind: str, words: str) -> None:
        status, finding, metrics = ann.status(), next(group.data(examined(ann))), scrape(address)
        assert (status.verdict.kind, status.safe, words in status.verdict.detail) == (kind, kind == "safe", True)
        assert overview(EndpointContext(ann.client, PageAccess(1)))["verdict"] == status.verdict
        assert (finding.level == "ok", words in finding.message) == (status.safe, True)
        assert (metrics["safe"], metrics["verdict", kind]) == (status.safe, 1)

    assert "lost with this device's disk" in ann.ctl("key", "export", own / "key").stderr
    write(ann, "file")
    ann.client.archive_set(1, [own / "archive"])
    ann.client.archive_now()
    assert_all_say("one_copy", "The archive is on this device's own disk")

    ann.client.archive_set(1, [memory / "archive"])
    assert "lost at the next reboot" in ann.ctl("archive", "offload", code=1).stderr

    ann.client.archive_set(1, [usb / "archive"])
    ann.client.archive_now()
    assert_all_say("only_key", f"The recovery key is on this device's own disk, as '{own}/key'")
    (own / "key").rename(own / "tidied")
    assert_all_say("only_key", f"The recovery key is on this device's own disk, as '{own}/tidied'")
    shutil.move(own / "tidied", usb / "key")
    assert_all_say("safe", "is on 1 device and the archive. That holds as long as you have the recovery key's file")
    assert ann.status().warnings == ()

    (usb / "archive").rename(usb / "moved")
    assert not ann.status().safe and scrape(address)["archive_targets", "reachable"] == 0
    assert_all_say("one_copy", "0 of the 1 target")
    (usb / "moved").rename(usb / "archive")
    until(ann, "safe")

    assert ann.client.archive_offload().blocks
    assert_all_say("one_copy", "Offloaded files are in the archive alone")


def test_a_device_on_another_disk_counts_while_it_is_off_but_only_for_what_it_has(disks, fleet):
    ann, bob = fleet.device("ann"), fleet.device("bob")
    ann.state, bob.state = disks.add("one") / "state", disks.add("two") / "state"
    disks.run(bob, "join", disks.run(ann.init(), "start").client.invite(), "--name", "bob", "--listen", ANY_PORT)
    write(ann, "shared")
    settle(ann, bob)
    for device in (ann, bob):
        until(device, "safe", "is on 2 devices")
    bob.stop()
    wait_for(lambda: not ann.connected(), "bob to be missed")
    ann.stop()
    until(disks.run(ann, "start"), "safe")

    write(ann, "new")
    first, second = ann.ctl("sync").stderr.splitlines()
    assert first == f"Version {ann.status().version} is committed, but this is the only copy."
    assert re.fullmatch(r"bob has not been heard from since \d{4}-\d\d-\d\d \d\d:\d\d \S+, \d+ \w+ ago\.", second)
    report = ann.json("status")
    assert (report["safe"], report["verdict"]["kind"], report["copies"]) == (False, "one_copy", 1)


def test_a_recovery_key_that_was_left_on_a_lost_device_opens_no_archive(disks, fleet):
    ann, bob, own, usb = fleet.device("ann"), fleet.device("bob"), disks.add("own"), disks.add("usb")
    ann.state, bob.state = own / "ann", own / "bob"
    disks.run(
        bob, "join", disks.run(ann.init(), "start").client.invite(role="admin"), "--name", "bob", "--listen", ANY_PORT
    )
    bob.ctl("key", "export", own / "key")
    ann.client.archive_set(1, [usb / "archive"])
    ann.client.archive_now()
    until(ann, "only_key", "The recovery key is on the disk of bob")
    bob.stop()
    ann.ctl("revoke", "bob")
    ann.client.archive_now()
    until(ann, "only_key", "The recovery key is on the disk of bob")


def test_two_devices_on_one_disk_are_in_step_and_not_safe(pair: Pair):
    (pair.here / "file").write_text("new")
    pair.settle()
    wait_for(lambda: pair.ann.status().verdict.kind in ("one_disk", "unknown_disks"), "ann to hear that bob has it")
    assert pair.ann.ctl("sync").stderr.startswith("In step at version ")
    assert "Not safe: " in pair.bob.ctl("status").stdout
