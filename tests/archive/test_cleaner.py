"""What the archiver deletes from its targets, and what it makes sure of first."""

import shutil

import pytest

from oceanfs.errors import OceanError
from testkit.archives import (
    MIB,
    archiver,
    bytes_in,
    empty,
    fragments_in,
    noise,
    objects_in,
    recovered,
    rot,
    safety,
    unplugged,
)

DATA = noise(1, MIB)


def offloaded(fleet, need, total):
    ann, targets = archiver(fleet, need, total)
    (ann.root / "cold").write_bytes(DATA)
    ann.client.archive_offload()
    return ann, targets


@pytest.mark.parametrize("harm", [empty, shutil.rmtree, lambda target: rot(fragments_in(target)[-1])])
def test_a_target_that_is_left_out_first_mends_the_one_that_stays(fleet, harm):
    ann, (staying, leaving) = offloaded(fleet, 1, 2)
    harm(staying)
    ann.client.archive_set(1, [staying])
    assert safety(ann.client.archive_now()) == 0 and not objects_in(leaving)
    ann.stop()
    assert (recovered(fleet, [staying]).root / "cold").read_bytes() == DATA


def test_a_former_target_that_has_become_a_link_to_a_present_one_is_not_emptied(fleet):
    ann, (old, other) = offloaded(fleet, 2, 2)
    with unplugged(other):
        old.rename(new := fleet.directory / "new")
        other.touch()  # so that `archive set` does not make it anew
        ann.client.archive_set(2, [new, other])
        old.symlink_to(new)
        other.unlink()
    assert [each.name for each in ann.client.archive_now().targets] == [str(new), str(other)]
    ann.stop()
    assert (recovered(fleet, [new, other]).root / "cold").read_bytes() == DATA


def test_two_targets_that_have_become_one_place_keep_each_others_fragments(fleet):
    ann, (one, other) = offloaded(fleet, 2, 2)
    ann.stop()
    shutil.copytree(other, one, dirs_exist_ok=True)
    shutil.rmtree(other)
    other.symlink_to(one)
    with pytest.raises(OceanError, match="are the same place"):
        ann.mount().client.archive_now()
    assert (ann.root / "cold").read_bytes() == DATA


def test_a_full_target_gives_up_the_archived_version_only_once_that_is_dropped(fleet, small_disk):
    ann, _ = archiver(fleet, 1, 1)
    ann.client.archive_set(1, [target := small_disk / "archive"])
    (ann.root / "old").write_bytes(noise(2, 20 * MIB))
    ann.client.archive_now()
    (ann.root / "old").unlink()
    (ann.root / "new").write_bytes(new := noise(3, 8 * MIB))
    with pytest.raises(OceanError, match="No space"):
        ann.client.archive_now()
    assert bytes_in(target) > 20 * MIB
    ann.client.drop_history()
    report = ann.client.archive_now()
    assert (report.version, safety(report)) == (report.newest, 0) and bytes_in(target) < 13 * MIB
    ann.stop()
    assert (recovered(fleet, [target]).root / "new").read_bytes() == new


def test_another_devices_mount_of_the_volume_is_no_target(pair):
    assert "inside this volume" in pair.ann.refusal("archive", "set", "--need", "1", pair.there / "archive")
