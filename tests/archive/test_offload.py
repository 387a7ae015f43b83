"""Devices that have let go of what the archive holds."""

import errno
import shutil

import pytest

from oceanfs import OceanError
from testkit.archives import (
    MIB,
    archiver,
    bytes_in,
    fragments_in,
    noise,
    recovered,
    rot,
    rot_own_copy,
    safety,
    stored_bytes,
    unplugged,
)
from testkit.devices import fails_with, settle

DATA = noise(1, 6 * MIB)


def test_offloaded_files_leave_the_disk_and_read_as_before(fleet):
    ann, targets = archiver(fleet)
    (ann.root / "cold").write_bytes(DATA)
    assert ann.json("archive", "offload", "--older-than", "30d")["blocks"] == 0
    with unplugged(targets[0]), pytest.raises(OceanError, match="takes every target"):
        ann.client.archive_offload()
    rot(fragments_in(targets[1])[-1])
    assert ann.json("archive", "offload")["freed_bytes"] > 5.9 * MIB

    ann.stop()
    shutil.rmtree(ann.state / "store" / "index")
    with unplugged(targets[0]):
        assert (ann.mount().root / "cold").read_bytes() == DATA
    ann.restart()
    rot(fragments_in(targets[0])[-1])
    assert (ann.root / "cold").read_bytes() == DATA
    with (ann.root / "cold").open("r+b") as file:
        file.seek(MIB)
        file.write(b"edit")
    ann.sync()
    assert ann.client.fsck().clean and stored_bytes(ann) < MIB

    ann.stop()
    with unplugged(*targets[:2]):
        assert (ann.mount().root / "cold").stat().st_size == len(DATA)
        with fails_with(errno.EIO):
            (ann.root / "cold").read_bytes()
    assert (ann.root / "cold").read_bytes()[MIB - 1 : MIB + 5] == DATA[MIB - 1 : MIB] + b"edit" + DATA[
        MIB + 4 : MIB + 5
    ]


def test_a_keyless_voter_that_has_offloaded_votes_and_serves(fleet):
    ann = fleet.founder().mount()
    keyless = fleet.invited(ann, "keyless", "storage", voter=True)
    ann.client.give_weight("keyless", 0.3)
    (ann.root / "cold").write_bytes(DATA)
    settle(ann, keyless)
    for device in (ann, keyless):
        device.client.archive_set(1, [fleet.directory / f"of-{device.name}"])
        device.client.archive_offload()
    (ann.root / "cold").rename(ann.root / "moved")
    settle(ann, keyless)
    with unplugged(fleet.directory / "of-ann"):
        bob = fleet.invited(ann, "bob", voter=False).mount()
        assert (bob.root / "moved").read_bytes() == DATA
        bob.sync()
        assert bob.client.fsck().clean
    assert stored_bytes(keyless) < MIB and stored_bytes(ann) < MIB and keyless.client.fsck().clean
    assert ann.client.create_bundle(fleet.directory / "bundle").bytes > len(DATA)


def test_compaction_moves_offloaded_blocks_and_frees_dead_ones(fleet):
    ann, targets = archiver(fleet)
    (ann.root / "kept").write_bytes(noise(2, MIB))
    (ann.root / "doomed").write_bytes(DATA)
    ann.client.archive_offload()
    (ann.root / "doomed").unlink()
    ann.client.drop_history()
    ann.client.gc()
    ann.client.archive_now()
    assert bytes_in(*targets) < 1.7 * MIB
    (ann.root / "again").write_bytes(DATA)
    ann.client.archive_now()
    ann.restart()
    for device in (ann, recovered(fleet, targets[1:])):
        assert (device.root / "kept").read_bytes() == noise(2, MIB) and (device.root / "again").read_bytes() == DATA


def test_targets_that_look_empty_for_a_while_lose_nothing(fleet):
    ann, targets = archiver(fleet)
    (ann.root / "cold").write_bytes(DATA)
    ann.client.archive_offload()
    with unplugged(*targets[:2]):
        for target in targets[:2]:
            target.mkdir()
        assert safety(ann.client.archive_now()) == -1
        assert "bring back the targets" in ann.ctl("archive", "now", code=1).stderr
        assert ann.client.fsck().paths == ("cold",)
        ann.stop()
        for target in targets[:2]:
            shutil.rmtree(target)
    assert safety(ann.mount().client.archive_now()) == 1
    assert ann.client.fsck().clean and (ann.root / "cold").read_bytes() == DATA


def test_the_forecast_of_dropping_history_counts_what_is_offloaded(fleet):
    ann, _ = archiver(fleet)
    (ann.root / "cold").write_bytes(DATA)
    ann.client.archive_offload()
    (ann.root / "cold").unlink()
    ann.sync()
    assert len(DATA) < ann.client.forecast().bytes < len(DATA) + MIB


def test_a_device_restored_from_a_backup_finds_its_blocks_and_spares_the_later_archive(fleet):
    ann, targets = archiver(fleet)
    (ann.root / "kept").write_bytes(noise(2, MIB))
    (ann.root / "doomed").write_bytes(noise(3, MIB))
    ann.client.archive_offload()
    ann.stop()
    backup = shutil.copytree(ann.state, fleet.directory / "backup")
    (ann.mount().root / "doomed").unlink()
    for number in range(4):
        (ann.root / "later").write_text(str(number))
        ann.client.drop_history()
    ann.client.gc()
    ann.client.archive_now()
    ann.stop()
    shutil.rmtree(ann.state)
    backup.rename(ann.state)
    assert any("Another copy" in warning for warning in ann.mount().client.archive_now().warnings)
    assert (ann.root / "kept").read_bytes() == noise(2, MIB) and ann.client.fsck().paths == ("doomed",)
    ann.stop()
    assert (recovered(fleet, targets[1:]).root / "later").read_text() == "3"


def test_the_archive_mends_a_block_that_has_rotted_here(fleet):
    ann, _ = archiver(fleet)
    (ann.root / "file").write_bytes(DATA)
    ann.client.archive_now()
    rot_own_copy(ann)
    report = ann.client.fsck(repair=True)
    assert report.clean and report.repaired_blocks == 1
