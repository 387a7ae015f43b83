"""Directories as targets, on disks that come and go."""

import os
from contextlib import contextmanager

import pytest

from oceanfs.archive import mounted_directory
from oceanfs.archive.mounted_directory import MountedDirectory
from oceanfs.archive.target import TargetError
from testkit.archives import archiver, objects_in, safety
from testkit.devices import run


@contextmanager
def plugged_in(disk, mountpoint):
    """A bind mount has the device number of what lies beneath, so it is the hardest kind to tell."""
    disk.mkdir(exist_ok=True)
    run("mount", "--bind", disk, mountpoint)
    try:
        yield
    finally:
        run("umount", "--lazy", mountpoint)


@pytest.fixture
def system(tmp_path, monkeypatch):
    for directory in ("mnt/usb", "mnt/made/ocean", "empty", "listed disk/ocean", "outdated/other", "state"):
        (tmp_path / directory).mkdir(parents=True)
    lines = [f"LABEL=a {tmp_path}/listed\\040disk ext4", f"LABEL=b\t{tmp_path}/outdated", f"#old {tmp_path}/empty", "x"]
    (tmp_path / "fstab").write_text("\n".join(lines))
    monkeypatch.setattr(mounted_directory, "FSTAB", tmp_path / "fstab")
    monkeypatch.setattr(mounted_directory, "PLACES_FOR_DISKS", [tmp_path / "mnt"])
    return tmp_path


async def create(system, name, *others):
    target = MountedDirectory(system / name, "own", None)
    await target.create_if_mounted(system / "state", [system / each for each in (name, *others)])


@pytest.mark.parametrize(
    ("name", "sign"),
    [
        ("mnt/usb/ocean", "nothing is mounted on the way"),
        ("mnt/me/stick/ocean", "nothing is mounted on the way"),
        ("mnt/usb", "an empty directory in"),
        ("listed disk/ocean", "fstab names one"),
        ("empty/ocean", "empty is empty"),
        ("absent/ocean", "absent does not exist"),
    ],
)
async def test_a_new_target_whose_disk_seems_to_be_missing_is_not_made(system, name, sign):
    before = sorted(system.rglob("*"))
    with pytest.raises(TargetError, match=f"not mounted, since .*{sign}"):
        await create(system, name)
    assert sorted(system.rglob("*")) == before


@pytest.mark.parametrize("names", [["ocean"], ["empty"], ["mnt/made/ocean"], ["outdated/ocean"], ["new/a", "new/b"]])
async def test_a_target_that_is_plainly_meant_is_made(system, names):
    await create(system, *names)
    assert (system / names[0]).is_dir()


@pytest.mark.parametrize("mountpoint", ["mnt/usb", "empty", "listed disk"])
async def test_on_a_mounted_disk_it_is_made_at_any_depth(system, namespaces, mountpoint):
    with plugged_in(system / "disk", system / mountpoint):
        await create(system, f"{mountpoint}/backups/ocean")
    assert (system / "disk/backups/ocean").is_dir()


async def test_a_target_that_was_set_with_no_mountpoint_learns_it_from_the_archive(system, namespaces):
    target = MountedDirectory(root := system / "empty", "own", None)
    (system / "disk/own").mkdir(parents=True)
    with pytest.raises(TargetError, match="may not be mounted"):
        await target.put("own/one", b"x")
    with plugged_in(system / "disk", root):
        await target.put("own/one", b"x")
    with pytest.raises(TargetError, match="not mounted at"):
        await target.put("own/two", b"x")
    assert not os.listdir(root)


def test_nothing_is_ever_written_beneath_a_targets_mountpoint(fleet, namespaces):
    ann, (other,) = archiver(fleet, 1, 1)
    (usb := fleet.directory / "usb").mkdir()
    assert "not mounted" in ann.refusal("archive", "set", "--need", "1", other, usb / "ocean")
    assert not os.listdir(usb)
    with plugged_in(disk := fleet.directory / "disk", usb):
        ann.client.archive_set(1, [other, usb])
        assert safety(ann.client.archive_now()) == 1
        ann.stop()
    (ann.mount().root / "file").write_text("while the disk is away")
    ann.client.archive_set(1, [other, usb])
    report = ann.client.archive_now()
    assert safety(report) == 0 and "not mounted" in report.targets[1].problem and not os.listdir(usb)
    with plugged_in(disk, usb):
        assert safety(ann.client.archive_now()) == 1 and objects_in(disk)
