"""Real devices that come back to, join, recover or fork from a history whose dropped records are gone."""

import shutil

import pytest

import oceanfs
from testkit.archives import archiver, recovered
from testkit.devices import ANY_PORT, Device, Fleet, settle, wait_for
from tests.commands.test_bundles import carry, pack
from tests.faults.test_copies import back_up, restore
from tests.group.test_recovery import leave_behind, reconnect
from tests.trees import texts, texts_so_far

POLICY = "all:1s"


def append(device: Device, name: str, line: str) -> int:
    with (device.root / name).open("a") as file:
        file.write(f"{line}\n")
    return device.sync()


def is_pruned(device: Device, update: str) -> bool:
    return "has not heard of" in device.ctl("update", "status", update, code=None).stderr


def write_and_prune(writer: Device, name: str, *others: Device) -> int:
    """Appends lines until a version among the first is pruned on every device. Returns that version."""
    number = [append(writer, name, f"{name} {line}") for line in range(8)][4]
    (update,) = (each for entry in writer.client.log() for each in entry.updates if entry.version == number)

    def is_done() -> bool:
        append(writer, name, f"{name} again")
        for device in (writer, *others):
            device.client.gc(force=True)
        return all(is_pruned(device, update) for device in (writer, *others))

    writer.client.set_retention(POLICY)
    wait_for(is_done, "the record to go")
    writer.client.set_retention("default")
    return number


def assert_alike(*devices: Device) -> None:
    for device in devices:
        wait_for(lambda device=device: not device.status().missing_versions, "the gaps to close")
        assert texts(device.root) == texts(devices[0].root)
        assert device.client.fsck().clean and not device.status().conflicts


def test_an_absent_writer_and_newcomers_catch_up_through_a_storage_device(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    server = fleet.invited(ann, "server", "storage", voter=False)
    token = ann.client.invite(voter=False)
    settle(ann, bob)
    bob.go_offline()
    (bob.root / "offline").write_text("written while away")
    number = write_and_prune(ann, "log", server)
    assert number not in {entry.version for entry in ann.client.log()}
    with pytest.raises(oceanfs.Expired):
        oceanfs.open(ann.state).read("log", at=number)

    cat = fleet.device("cat").join(token).mount()
    settle(ann, cat)
    wait_for(lambda: server.status().version == ann.status().version, "the server to follow")
    for device in (ann, cat):
        device.go_offline()
    bob.go_online()
    wait_for(lambda: bob.status().version == ann.status().version and not bob.status().missing_versions, "bob")
    for device in (ann, cat):
        device.go_online()
    settle(bob, ann, cat)
    assert (ann.root / "offline").read_text() == "written while away"
    assert_alike(ann, bob, cat)


def test_bundles_cross_what_was_pruned_and_apply_no_update_twice(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    settle(ann, bob)
    bob.go_offline()
    for line in range(6):
        with (bob.root / "diary").open("a") as file:
            file.write(f"bob {line}\n")
        old = pack(bob, ann)
    ann.client.apply_bundle(old)
    ann.sync()
    (ann.root / "diary").write_text("rewritten\n")
    write_and_prune(ann, "log")
    assert not ann.client.apply_bundle(old).updates
    carry(ann, bob)
    assert (bob.status().pending, (bob.root / "diary").read_text()) == (0, "rewritten\n")

    air = fleet.device("air")
    air.ctl("join", ann.client.invite(), "--name", "air", "--listen", ANY_PORT, "--bundle", request := air.home / "ask")
    air.ctl("offline")
    ann.client.apply_bundle(request)
    air.ctl("bundle", "apply", pack(ann, air))
    assert_alike(ann, bob, air.mount())


def test_an_archive_of_before_and_after_pruning_restores(fleet: Fleet) -> None:
    ann, targets = archiver(fleet, 1, 1)
    for line in range(4):
        append(ann, "log", f"early {line}")
    ann.client.archive_now()
    write_and_prune(ann, "log")
    ann.client.archive_now()
    expected = texts(ann.root)
    ann.stop()
    shutil.rmtree(ann.state)
    heir = recovered(fleet, targets)
    assert texts(heir.root) == expected
    assert_alike(heir)


def test_a_rolled_back_founder_is_merged_though_both_sides_have_pruned_the_fork(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    append(ann, "shared", "before the backup")
    backup = back_up(ann)
    write_and_prune(ann, "lost", bob)
    settle(ann, bob)
    lost = (ann.root / "lost").read_text()
    bob.go_offline()
    restore(ann, backup, as_disk_image=True)
    write_and_prune(ann.mount(), "restored")
    expected = texts(ann.root) | {"lost": lost}
    bob.go_online()

    wait_for(lambda: all("fork_merged" in device.warnings() for device in (ann, bob)), "the fork to be merged")
    settle(ann, bob)
    assert texts(ann.root) == expected
    assert_alike(ann, bob)


def test_a_storage_device_brings_back_abandoned_work_whose_versions_it_has_pruned(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    box = fleet.invited(ann, "box", "storage", voter=False)
    ann.client.set_retention(POLICY)
    key = leave_behind(bob, ann)
    write_and_prune(ann, "log", box)
    expected = texts(ann.root)
    wait_for(lambda: ann.status().members[2].holds == ann.status().version, "box to have it all")
    ann.kill()
    box.go_offline()
    bob.client.recover(key)
    reconnect(bob, box)
    wait_for(lambda: texts_so_far(bob.root) == expected, "the work that only box has")


def test_work_that_two_holders_have_thinned_differently_comes_back_once(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    box = fleet.invited(ann, "box", "storage", voter=False)
    append(ann, "log", "shared")
    ann.client.set_retention(POLICY)
    key = leave_behind(bob, ann)
    newest = [append(ann, "log", f"line {line}") for line in range(6)][-1]
    wait_for(lambda: ann.status().members[2].holds == newest, "box to have it all")
    expected = texts(ann.root)
    box.go_offline()
    ann.stop()
    wait_for(lambda: box.client.retention().oldest == newest, "thinning")
    box.client.gc(force=True)
    bob.client.recover(key)
    bob.client.set_retention("default")
    reconnect(bob, box)
    wait_for(lambda: texts_so_far(bob.root) == expected, "the work that box has as one change")
    bob.sync()
    ann.mount()
    wait_for(lambda: ann.status().generation, "ann to follow")
    settle(ann, bob)
    assert texts(ann.root) == texts(bob.root) == expected
