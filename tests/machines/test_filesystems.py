"""A device on the filesystems that people have, in a process with the addresses of a 32-bit one."""

import errno
import os
import resource
import shutil
import zlib
from contextlib import closing
from pathlib import Path

import pytest

from oceanfs.blocks.space import Space
from testkit.archives import stored_bytes
from testkit.devices import ANY_PORT, Fleet, fails_with, run
from tests.machines.disks import MIB, fill_disk, image_mounted


def with_3_gib_of_addresses() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))


@pytest.mark.parametrize("kind", ["ext3", "xfs", "btrfs"])
def test_a_device_starts_and_outlasts_another_program_filling_its_disk(tmp_path, fuse, namespaces, kind):
    with image_mounted(tmp_path, kind) as disk, closing(Fleet(disk)) as fleet, fleet.watched():
        ann = fleet.device("ann")
        ann.ctl("init", "--listen", ANY_PORT, preexec_fn=with_3_gib_of_addresses)
        ann.ctl("mount", ann.root, preexec_fn=with_3_gib_of_addresses)
        (ann.root / "kept").write_bytes(kept := os.urandom(MIB))
        (ann.root / "old").write_bytes(os.urandom(8 * MIB))
        ann.sync()
        filler = fill_disk(disk)
        ann.kill()
        fill_disk(disk)
        ann.ctl("mount", ann.root, preexec_fn=with_3_gib_of_addresses)
        assert (ann.root / "kept").read_bytes() == kept
        (ann.root / "old").unlink()
        ann.sync()
        ann.client.drop_history()
        ann.client.gc()
        assert stored_bytes(ann) < 4 * MIB
        shutil.rmtree(filler)
        assert ann.client.fsck().clean


def test_on_a_disk_that_turns_read_only_reading_goes_on_and_writing_is_refused(tmp_path, fuse, namespaces):
    with image_mounted(tmp_path, "ext4", "errors=remount-ro") as disk, closing(Fleet(tmp_path / "home")) as fleet:
        ann = fleet.device("ann")
        ann.state = disk / "state"
        (ann.init().mount().root / "kept").write_bytes(kept := os.urandom(MIB))
        version = ann.sync()
        ann.restart()
        assert ann.client.fsck().clean  # which also uses the index
        pid, device = ann.pid(), os.stat(disk).st_dev
        loop = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve().name
        if not (trigger := Path("/sys/fs/ext4", loop, "trigger_fs_error")).exists() or not os.access(trigger, os.W_OK):
            pytest.skip("This kernel cannot be made to see an error on one filesystem.")
        run("sync", "--file-system", disk)  # so that a write through a map has to ask the filesystem
        trigger.write_text("a test")

        with fails_with(errno.EROFS), (ann.root / "new").open("wb") as file:
            os.fsync(file.fileno())
        with fails_with(errno.EROFS):
            (ann.root / "kept").unlink()
        assert (ann.root / "kept").read_bytes() == kept
        assert "disk_read_only" in [each.kind for each in ann.status().cautions]
        ann.ctl("export", "kept", tmp_path / "rescued", "--at", str(version))
        assert ((tmp_path / "rescued").read_bytes(), ann.pid()) == (kept, pid)
        assert "could not save its last changes" in ann.refusal("stop")
        assert "cp -a" in ann.refusal("mount", ann.root)

        run("cp", "-a", ann.state, tmp_path / "copy")
        ann.state = tmp_path / "copy"
        assert (ann.mount().root / "kept").read_bytes() == kept


def test_the_reserve_holds_real_space_where_fallocate_only_makes_a_hole(small_disk, monkeypatch):
    monkeypatch.setattr(os, "posix_fallocate", lambda file, start, size_bytes: os.ftruncate(file, start + size_bytes))
    (small_disk / "reserve").touch()
    os.truncate(small_disk / "reserve", 3 * MIB)  # as earlier releases left it
    space = Space(small_disk)
    assert len(zlib.compress((small_disk / "reserve").read_bytes(), 1)) >= space.reserve_bytes == 3 * MIB
    fill_disk(small_disk)
    with space.collecting():
        while space.release():
            pass
    assert shutil.disk_usage(small_disk).free == 3 * MIB
