"""With every device destroyed, or only thought to be."""

import re
import shutil
from dataclasses import replace

import pytest

from oceanfs import OceanError
from oceanfs.archive.objects import LABEL_BYTES, ArchiveHead, Fragment
from oceanfs.encoding.records import decode, encode
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.statedir import archive_recovery as resurrection
from oceanfs.statedir.directory import StateDirectory
from testkit.archives import (
    MIB,
    archiver,
    fragments_in,
    key_of,
    noise,
    recovered,
    rot,
    rot_own_copy,
    safety,
    unplugged,
)
from testkit.devices import ANY_PORT, settle, wait_for
from tests.trees import describe, grow_awkward_tree


def test_any_k_targets_bring_back_files_history_and_snapshots(fleet):
    ann = fleet.founder().mount()
    targets = [fleet.directory / f"target-{number}" for number in range(6)]
    remarks = ann.ctl("archive", "set", "--need", "4", *targets).stderr
    assert remarks.count("would be lost with this device's state") == len(targets)
    assert "key export" in remarks + ann.ctl("archive", "now").stdout
    ann.client.export_key(key_of(fleet))
    (ann.root / "big").write_bytes(noise(1, 2 * MIB))
    ann.client.create_snapshot("early")
    (ann.root / "big").write_bytes(noise(2, MIB))
    ann.client.drop_history()
    grow_awkward_tree(ann.root / "tree")
    middle = ann.sync()
    shutil.rmtree(ann.root / "tree" / "inner")
    assert "Any 2 more targets may be lost" in ann.ctl("archive", "now").stdout
    views = ".", ".snapshots/early", f".snapshots/{middle}"
    expected, volume = [describe(ann.root / view) for view in views], ann.status().volume
    ann.stop()
    shutil.rmtree(ann.state)

    heir = fleet.device("heir")
    recover = "recover", "--key", key_of(fleet), "--name", "ann", "--listen", ANY_PORT
    assert "needs 1 more target" in heir.refusal(*recover, *targets[:3], targets[0])
    rot(fragments_in(targets[3])[-1])
    assert f"{targets[3]} has a damaged one" in heir.refusal(*recover, *targets[:4])
    assert not heir.state.exists()
    heir.ctl(*recover, targets[5], targets[3], targets[0], fleet.directory / "absent", targets[4], targets[2])
    heir.mount()
    assert [describe(heir.root / view) for view in views] == expected
    (heir.root / "new").write_text("writable")
    heir.sync()
    status = heir.status()
    assert (status.volume, status.generation, status.device, status.role) == (volume, 1, "ann-2", "admin")
    assert [member.weight for member in status.members] == [0, 1] and heir.client.fsck().clean
    assert (fleet.device("bob").join(heir.client.invite()).mount().root / "new").read_text() == "writable"
    with pytest.raises(OceanError, match="already holds a volume"):
        resurrection.recover(StateDirectory(heir.state), key_of(fleet).read_bytes(), [str(targets[0])], None, None)


def test_an_older_version_or_damaged_files_are_taken_only_by_force(fleet):
    ann, targets = archiver(fleet, 2, 4)
    (ann.root / "first").write_text("first")
    ann.client.archive_now()
    with unplugged(*targets[:2]):
        (ann.root / "second").write_bytes(noise(1, 18 * MIB))
        ann.client.archive_now()
        ann.stop()
    with pytest.raises(OceanError, match="target-0 has none"):
        recovered(fleet, [targets[0], targets[2]])
    assert [path.name for path in recovered(fleet, [targets[0], targets[2]], force=True).root.iterdir()] == ["first"]

    for target in targets[2:]:
        fragments_in(target)[-1].unlink()
        for head in sorted(target.glob("*/*/*.head.*"), key=lambda path: int(path.suffix[1:]))[:-1]:
            head.unlink()
    heir = recovered(fleet, targets[2:], force=True)
    assert (heir.root / "first").read_text() == "first" and heir.client.fsck().paths == ("second",)


def test_by_force_a_pack_of_commits_that_is_lost_costs_only_the_versions_from_there(fleet):
    ann, targets = archiver(fleet, 1, 1)
    (ann.root / "first").write_text("first")
    version = ann.client.archive_now().version
    for name, size_bytes in (("second", MIB), ("third", 100)):
        (ann.root / name).write_bytes(noise(1, size_bytes))
        newest = ann.client.archive_now().version
    ann.stop()
    rot(fragments_in(*targets)[-1])
    with pytest.raises(OceanError, match="has a damaged one"):
        recovered(fleet, targets)
    heir = fleet.device("heir")
    said = heir.ctl("recover", "--key", key_of(fleet), "--listen", ANY_PORT, "--force", *targets).stderr
    number = int(re.search(r"Recovered version (\d+)", said)[1])
    assert version <= number < newest and f"up to version {newest}," in said
    (heir.mount().root / "new").write_text("new")
    heir.sync()
    assert (heir.root / "first").read_text() == "first" and not (heir.root / "third").exists()
    assert heir.client.fsck().clean


def test_a_block_that_a_peer_has_mended_is_archived_with_no_new_version(fleet):
    ann, target = fleet.founder().mount(), fleet.directory / "target"
    bob = fleet.invited(ann, "bob", "reader")
    ann.client.export_key(key_of(fleet))
    (ann.root / "rotten").write_bytes(data := noise(1, MIB))
    ann.sync()
    bob.sync()
    bob.go_offline()
    rot_own_copy(ann)
    ann.client.archive_set(1, [target])
    assert (damaged := ann.client.archive_now()).lacking_blocks == 1
    bob.go_online()
    wait_for(lambda: not ann.client.archive_status().lacking_blocks, "the mended block to be archived")
    assert ann.client.archive_status().version == damaged.version
    ann.stop()
    bob.stop()
    assert (recovered(fleet, [target]).root / "rotten").read_bytes() == data


def test_damage_on_the_archiver_is_told_and_a_strangers_head_is_not_believed(fleet):
    ann, target = fleet.founder().mount(), fleet.directory / "target"
    ann.client.export_key(key_of(fleet))
    (ann.root / "sound").write_text("sound")
    (ann.root / "rotten").write_bytes(noise(1, MIB))
    ann.sync()
    rot_own_copy(ann)
    ann.client.archive_set(1, [target])
    assert ann.client.archive_now().lacking_blocks == 1
    ann.stop()
    with pytest.raises(OceanError, match="lack 1 block"):
        recovered(fleet, [target])

    genuine, stranger = (
        decode(Signed[ArchiveHead], next(target.glob("*/*/*.head.*")).read_bytes()).body,
        Identity.generate(),
    )
    forged = replace(genuine, owner=replace(genuine.owner, archiver=stranger.id), time_ns=genuine.time_ns + 1)
    (folder := target / forged.owner.folder).mkdir()
    (folder / forged.name).write_bytes(encode(sign(stranger, forged)))
    for fragment in (Fragment(pack, 1, 0) for pack in genuine.packs):
        payload = (target / genuine.owner.folder / fragment.name).read_bytes()[LABEL_BYTES:]
        (folder / fragment.name).write_bytes(fragment.labelled(genuine.owner.volume, stranger, payload))
    with pytest.raises(OceanError, match="not made by a member"):
        recovered(fleet, [target])
    heir = recovered(fleet, [target], force=True)
    assert (heir.root / "sound").read_text() == "sound" and heir.client.fsck().paths == ("rotten",)


def test_old_devices_follow_and_bring_back_what_was_never_archived(fleet):
    ann, targets = archiver(fleet)
    bob = fleet.invited(ann, "bob", voter=False).mount()
    (ann.root / "archived").write_text("archived")
    settle(ann, bob)
    ann.client.archive_now()
    ann.configure("archive_interval", "1h")
    bob.stop()
    (ann.root / "later").write_text("later")
    ann.sync()
    ann.stop()
    heir = recovered(fleet, targets[1:])
    assert not (heir.root / "later").exists()
    (heir.root / "new").write_text("new")
    heir.sync()
    for device in (bob, ann):
        device.mount()
        wait_for((device.root / "new").exists, f"{device.name} to follow")
    settle(ann, bob, heir)
    assert (heir.root / "later").read_text() == "later" and ann.status().generation == 1

    assert ann.client.archive_now().version == ann.status().version
    for device in (ann, bob, heir):
        device.stop()
    second = recovered(fleet, targets[:2])
    assert sorted(path.name for path in second.root.iterdir()) == ["archived", "later", "new"]
    assert second.status().generation == 2


def test_archivers_and_volumes_that_share_targets_leave_each_other_alone(fleet):
    ann, targets = archiver(fleet)
    keyless, other = fleet.invited(ann, "keyless", "storage", voter=False), fleet.founder("other").mount()
    other.client.export_key(other_key := fleet.directory / "other.key")
    (other.root / "theirs").write_text("theirs")
    (ann.root / "ours").write_bytes(noise(1, MIB))
    settle(ann, keyless)
    for device, need in ((keyless, 1), (other, 2), (ann, 2)):
        device.client.archive_set(need, targets)
        device.client.archive_now()
    ann.client.archive_set(1, [fleet.directory / "elsewhere"])
    ann.client.archive_now()
    (ann.root / "more").write_text("more")
    settle(ann, keyless)
    assert [safety(device.client.archive_now(verify=True)) for device in (keyless, other)] == [2, 1]
    for device in (ann, keyless, other):
        device.stop()
    heir = recovered(fleet, targets[2:])
    assert (heir.root / "ours").read_bytes() == noise(1, MIB) and (heir.root / "more").exists()
    other_key.replace(key_of(fleet))
    assert (recovered(fleet, targets[1:]).root / "theirs").read_text() == "theirs"
    with pytest.raises(OceanError, match="elsewhere has nothing of it"):
        recovered(fleet, [fleet.directory / "elsewhere"])


def test_versions_that_the_policy_dropped_are_not_taken_for_damage(fleet):
    ann, targets = archiver(fleet)
    for number in range(3):
        (ann.root / "file").write_bytes(noise(number, MIB))
        newest = ann.client.archive_now().version
    ann.client.set_retention("all:1s")
    (ann.root / "file").write_bytes(noise(3, MIB))
    ann.sync()
    wait_for(lambda: ann.client.gc() and ann.client.retention().oldest > newest + 1, "versions to expire")
    assert ann.client.archive_now().bytes < 1.2 * MIB
    ann.stop()
    heir = recovered(fleet, targets[1:])
    assert (heir.root / "file").read_bytes() == noise(3, MIB) and heir.client.fsck().clean


def test_of_two_archives_of_the_newest_version_the_one_that_is_complete_is_taken(fleet):
    ann, targets = archiver(fleet)
    keyless = fleet.invited(ann, "keyless", "storage", voter=False)
    (ann.root / "ours").write_text("ours")
    settle(ann, keyless)
    ann.client.archive_now()
    keyless.client.archive_set(2, [targets[0], fleet.directory / "lost"])
    keyless.client.archive_now()
    for device in (ann, keyless):
        device.stop()
    assert (recovered(fleet, targets[:2]).root / "ours").read_text() == "ours"
