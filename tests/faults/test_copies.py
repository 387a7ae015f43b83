"""Devices restored from an old copy of their state, or cloned."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

from oceanfs import OceanError
from oceanfs.blocks.store import Store
from oceanfs.ledger.clone_detector import CloneDetector
from testkit.devices import ANY_PORT, Device, Fleet, free_address, run, settle, wait_for, wait_until_connected
from tests.trees import texts, texts_so_far


def back_up(device: Device) -> Path:
    device.stop()
    backup = shutil.copytree(device.state, device.home / "backup")
    device.mount()
    return backup


def restore(device: Device, backup: Path, *, as_disk_image: bool = False) -> None:
    device.stop()
    shutil.rmtree(device.state)
    shutil.copytree(backup, device.state)
    if as_disk_image:  # which keeps inode numbers and change times, so that nothing shows locally
        with closing(Store(device.state / "store")) as store:
            CloneDetector(store).replace_anchor_file([])


def write(device: Device, name: str) -> None:
    (device.root / name).write_text(name)


def inode_numbers(device: Device) -> set[int]:
    return {path.stat().st_ino for path in device.root.iterdir()}


@pytest.mark.parametrize("as_disk_image", [False, True], ids=["files", "disk image"])
def test_a_restored_device_deletes_nothing_and_keeps_what_it_writes(fleet: Fleet, as_disk_image: bool) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    write(bob, "before-backup")
    settle(ann, bob, cat)
    backup = back_up(bob)
    cat.stop()  # so that bob's vote is needed, and heard
    write(bob, "forgotten")
    settle(ann, bob)
    bob.go_offline()
    restore(bob, backup, as_disk_image=as_disk_image)
    bob.ctl("offline")
    write(bob.mount(), "after-restore")  # under the counter that "forgotten" had
    bob.go_online()

    wait_for(
        lambda: "forgotten" in texts_so_far(bob.root) and "after-restore" in texts_so_far(ann.root),
        "ann and bob to share",
    )
    assert not bob.status().voting
    assert "restored" in bob.ctl("status").stdout
    with pytest.raises(OceanError, match="still waiting"):  # ann and bob would be a majority, if bob voted
        bob.client.sync(timeout_s=1)

    settle(ann, bob, cat.mount())
    wait_for(lambda: bob.status().voting, "bob's renewal")
    cat.stop()
    write(bob, "voting-again")
    settle(ann, bob)
    expected = ["before-backup", "forgotten", "after-restore", "voting-again"]
    assert texts(ann.root) == texts(bob.root) == {name: name for name in expected}
    assert (len(inode_numbers(ann)), ann.status().conflicts, bob.client.fsck().clean) == (4, 0, True)


def test_of_two_running_copies_one_votes_and_both_keep_their_work(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    settle(ann, bob, cat)
    twin = fleet.device("twin")
    shutil.copytree(back_up(bob), twin.state)
    twin.ctl("config", "listen", ANY_PORT)
    twin.mount()
    wait_for(lambda: twin.status().voting and not bob.status().voting, "the twin to take over the vote")
    assert "Another copy" in bob.ctl("status").stdout
    for number in range(3):
        write(bob, f"bob-{number}")
        write(twin, f"twin-{number}")
        settle(ann, bob, cat, twin)
    assert len(texts(ann.root)) == len(inode_numbers(ann)) == 6
    assert texts(ann.root) == texts(bob.root) == texts(twin.root)
    assert [bob.status().voting, twin.status().voting].count(True) <= 1


def test_a_restored_device_with_the_majority_first_takes_back_its_own_commits(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    backup = back_up(ann)
    write(ann, "forgotten")
    settle(ann, bob)
    vguid = bob.status().vguid
    bob.stop()
    restore(ann, backup)
    write(ann.mount(), "after-restore")
    with pytest.raises(OceanError, match="still waiting"):
        ann.client.sync(timeout_s=1)
    settle(ann, bob.mount())
    assert texts(ann.root) == texts(bob.root) == {"forgotten": "forgotten", "after-restore": "after-restore"}
    assert vguid in [entry.vguid for entry in ann.client.log()]


def test_a_volume_of_one_device_works_at_once_from_a_backup(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    write(ann, "old")
    restore(ann, back_up(ann))
    write(ann.mount(), "new")
    ann.sync()
    assert (texts(ann.root), ann.status().voting) == ({"old": "old", "new": "new"}, True)


def test_a_peer_that_missed_the_renewal_does_not_take_the_vote_away_again(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    late = fleet.invited(ann, "late")
    backup = back_up(bob)
    cat.stop()
    wait_until_connected(ann, bob, late)
    write(bob, "forgotten")
    settle(ann, bob, late)
    late.stop()
    restore(bob, backup)
    settle(ann, bob.mount(), cat.mount())
    wait_for(lambda: bob.status().voting, "bob's renewal")
    cat.stop()
    for _ in range(2):
        wait_until_connected(bob, late.start())
        settle(ann, bob, late)
        assert bob.status().voting
        late.stop()


def test_two_restored_voters_of_three_vote_again_once_all_have_met(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    backups = [back_up(bob), back_up(cat)]
    write(ann, "forgotten")
    settle(ann, bob, cat)
    restore(bob, backups[0])
    restore(cat, backups[1])
    write(bob.mount(), "new")
    wait_for(lambda: "bob" in ann.warnings().get("others_abstaining", ""), "ann to hear of it")
    assert not ann.status().quorum
    settle(ann, bob, cat.mount())
    assert texts(cat.root) == {"forgotten": "forgotten", "new": "new"}
    wait_for(lambda: all(device.status().voting for device in (ann, bob, cat)), "the renewals")


def test_changing_modes_makes_no_copy_and_the_user_can_vouch_for_one(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    fleet.invited(ann, "gone", "reader", voter=False).stop()
    ann.stop()
    run("chmod", "-R", "go-rwx", ann.state)
    assert ann.start().status().voting
    restore(ann, back_up(ann))
    write(ann.mount(), "file")
    assert "caught up with gone" in ann.ctl("status").stdout
    ann.ctl("resume-voting")
    ann.sync()
    ann.restart()
    assert ann.status().voting


def test_a_founder_rolled_back_to_before_the_second_device_joined_is_merged_with_it(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    ann.configure("listen", free_address())
    write(ann, "early")
    ann.sync()
    backup = back_up(ann)
    bob = fleet.invited(ann, "bob").mount()
    for device in (ann, bob):
        write(device, f"by {device.name}")
    settle(ann, bob)
    bob.go_offline()
    restore(ann, backup, as_disk_image=True)
    write(ann.mount(), "after the rollback")
    ann.sync()
    bob.go_online()
    ann.client.invite()  # A device that believes it is alone does not listen.

    wait_for(lambda: "bob" in ann.connected(), "ann to learn of bob")
    settle(ann, bob)
    for device in (ann, bob):
        assert {path.name for path in device.root.iterdir()} == {"early", "by ann", "by bob", "after the rollback"}
        assert "fork_merged" in device.warnings()
