"""A state directory on a small tmpfs."""

import errno
import os
import random
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from testkit.devices import Device, Fleet, fails_with, settle, wait_for

MIB = 1 << 20


def write_until_full(path: Path, piece_bytes: int) -> bytes:
    """Returns all that was acknowledged, and checks that it can be synced."""
    chance, accepted = random.Random(piece_bytes), bytearray()
    with path.open("wb", buffering=0) as file:
        with fails_with(errno.ENOSPC):
            while len(accepted) < 100 * MIB:
                piece = chance.randbytes(piece_bytes)
                accepted += piece[: file.write(piece)]
        os.fsync(file.fileno())
    return bytes(accepted)


def fill_up(path: Path) -> None:
    with path.open("wb", buffering=0) as filler, suppress(OSError):
        while filler.write(bytes(4096)):
            pass


def is_full(device: Device) -> bool:
    return device.status().disk_full


@pytest.mark.parametrize("piece_bytes", [8192, MIB])
def test_nothing_acknowledged_is_lost_and_deleting_makes_room(cramped: Fleet, piece_bytes: int) -> None:
    (ann,) = cramped.mounted("ann")
    (ann.root / "kept").write_bytes(kept := os.urandom(MIB))
    ann.client.create_snapshot("named")
    accepted = write_until_full(ann.root / "big", piece_bytes)
    assert len(accepted) > 12 * MIB
    assert shutil.disk_usage(cramped.directory).free > shutil.disk_usage(cramped.directory).total // 100
    assert "oceanfs-ctl usage" in ann.ctl("status").stdout
    assert "oceanfs-ctl usage" in (ann.state / "daemon.log").read_text()
    ann.kill()
    assert (ann.mount().root / "big").read_bytes() == accepted

    pid = ann.status().pid
    (ann.root / "big").unlink()
    (ann.root / "kept").unlink()
    ann.sync()
    (ann.root / "new").write_bytes(os.urandom(10 * MIB))
    ann.sync()
    assert (ann.root / ".snapshots/named/kept").read_bytes() == kept
    assert (ann.status().pid, ann.client.fsck().clean) == (pid, True)


def test_when_another_program_fills_the_disk_reading_deleting_and_restarting_work(cramped: Fleet) -> None:
    (ann,) = cramped.mounted("ann")
    for number in range(200):
        (ann.root / str(number)).write_text(str(number) * 100)
    ann.sync()
    fill_up(filler := cramped.directory / "filler")
    with fails_with(errno.ENOSPC):
        (ann.root / "big").write_bytes(os.urandom(MIB))
    assert is_full(ann)
    for number in range(1, 200):
        (ann.root / str(number)).unlink()
    ann.sync()
    ann.restart()
    assert (ann.root / "0").read_text() == "0" * 100
    assert not (ann.root / "1").exists()

    filler.unlink()
    (ann.root / "big").write_bytes(os.urandom(MIB))
    ann.sync()
    assert (is_full(ann), ann.client.fsck().clean) == (False, True)


def test_an_import_that_does_not_fit_says_how_to_make_room(cramped: Fleet, tmp_path: Path) -> None:
    ann = cramped.founder()
    (tmp_path / "huge").write_bytes(os.urandom(30 * MIB))
    assert "oceanfs-ctl usage" in ann.refusal("import", tmp_path / "huge")
    (tmp_path / "large").write_bytes(os.urandom(10 * MIB))
    ann.ctl("import", tmp_path / "large")
    assert ann.client.fsck().clean


def test_a_full_voter_holds_up_nobody_and_catches_up_when_there_is_room(fleet: Fleet, cramped: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    cat = cramped.invited(ann, "cat").mount()
    (ann.root / "huge").write_bytes(huge := os.urandom(30 * MIB))
    (ann.root / "small").write_text("still here")
    settle(ann, bob)
    wait_for(lambda: is_full(cat), "cat's disk to fill")
    wait_for((cat.root / "small").exists, "cat to show the newest version")
    assert (cat.root / "huge").read_bytes() == huge
    (ann.root / "huge").unlink()
    ann.client.drop_history()
    settle(ann, bob, cat)
    wait_for(lambda: shutil.disk_usage(cat.root).free > 10 * MIB, "cat to collect")
    (cat.root / "own").write_bytes(own := os.urandom(5 * MIB))
    settle(ann, bob, cat)
    assert ((cat.root / "small").read_text(), (ann.root / "own").read_bytes()) == ("still here", own)


def test_init_on_a_full_disk_is_refused_and_leaves_nothing(cramped: Fleet) -> None:
    ann = cramped.device("ann")
    fill_up(cramped.directory / "filler")
    assert "disk" in ann.refusal("init")
    assert not ann.state.exists()
