"""A directory is followed down to whole disks: on this kernel, and in copies of what other machines show."""

import re
from contextlib import ExitStack
from pathlib import Path

import pytest

from oceanfs.disks.identity import Medium, Relation, relation
from oceanfs.disks.probe import identify_directory, identify_server
from testkit.devices import run

SAME, IN_DOUBT, SEPARATE = Relation


@pytest.fixture
def mount(tmp_path, namespaces):
    def mounted(name, *arguments):
        (path := tmp_path / name).mkdir()
        if (result := run("mount", *arguments, path, code=None)).returncode:
            pytest.skip(f"This kernel cannot mount that: {result.stderr}")
        stack.callback(run, "umount", "--lazy", path)
        return path

    with ExitStack() as stack:
        yield mounted


def test_bind_mounts_overlays_and_images_are_on_the_disk_that_holds_them(tmp_path, mount):
    for name in ("lower", "upper", "work"):
        (tmp_path / name).mkdir()
    run("mkfs.ext4", "-q", tmp_path / "an image", "4M")
    layers = f"lowerdir={tmp_path}/lower,upperdir={tmp_path}/upper,workdir={tmp_path}/work"
    own = identify_directory(tmp_path)
    for path in (
        mount("bound", "--bind", tmp_path / "lower"),
        mount("image", "-o", "loop", tmp_path / "an image"),
        mount("overlay", "-t", "overlay", "-o", layers, "none"),
    ):
        assert identify_directory(path) == own and relation(own, identify_directory(path)) is not SEPARATE


def test_memory_is_no_disk_and_what_is_gone_is_on_none(tmp_path, mount):
    assert identify_directory(mount("memory", "-t", "tmpfs", "none")).medium is Medium.MEMORY
    assert identify_directory(tmp_path / "gone").medium is Medium.UNKNOWN


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "127.3.2.1", "[::1]", "minio.localhost"])
def test_a_server_on_this_machine_is_not_known_to_be_on_another_disk(host, tmp_path):
    assert relation(identify_directory(tmp_path), identify_server(host)) is IN_DOUBT


@pytest.fixture
def system(tmp_path):
    """Three disks. sda has two partitions, and dm-1 is encryption on LVM on the second and on sdb."""
    root = tmp_path / "system"
    devices = {"8:0": "sda", "8:1": "sda/sda1", "8:2": "sda/sda2", "8:16": "sdb", "8:32": "sdc"}
    devices |= {"253:0": "dm-0", "253:1": "dm-1", "252:0": "zram0"}
    files = {"etc/machine-id": "1", "proc/sys/kernel/random/boot_id": "2", "proc/self/mountinfo": ""}
    files |= {f"sys/devices/{path}/{'partition' if '/' in path else 'size'}": "1" for path in devices.values()}
    files |= {f"sys/devices/{name}/device/wwid": f"naa.{name}" for name in ("sda", "sdb")}
    files |= {"run/udev/data/b8:32": "E:ID_FS_LABEL=tank\nE:ID_FS_TYPE=zfs_member\n"}
    links = {f"sys/dev/block/{number}": path for number, path in devices.items()}
    links |= {"sys/devices/dm-0/slaves/sda2": "sda/sda2", "sys/devices/dm-0/slaves/sdb": "sdb"}
    links |= {"sys/devices/dm-1/slaves/dm-0": "dm-0"}
    links |= {f"sys/fs/btrfs/uuid/devices/{name}": name for name in ("sdb", "sdc")}
    for path in (*files, *links):
        (root / path).parent.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        (root / path).write_text(text)
    for path, target in links.items():
        (root / path).symlink_to(root / "sys/devices" / target)
    return root


def identified(system, filesystem):
    """As if every mount were of this device number, kind, source and options."""
    device, rest = filesystem.split(" ", 1)
    ids = re.findall(r"^\d+", Path("/proc/self/mountinfo").read_text(), re.MULTILINE)
    (system / "proc/self/mountinfo").write_text("".join(f"{id} 1 {device} / /a\\040b rw - {rest}\n" for id in ids))
    return identify_directory(system, system)


SDA1, SDB, SDC = "8:1 ext4 /dev/sda1 rw", "8:16 xfs /dev/sdb rw", "8:32 ext4 /dev/sdc rw"
NFS = "0:50 nfs4 nas:/home rw,addr=192.0.2.1"


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        (SDA1, "8:2 ext4 /dev/sda2 rw", SAME),
        (SDA1, SDB, SEPARATE),
        (SDA1, SDC, SEPARATE),
        (SDA1, "253:1 ext4 /dev/mapper/home rw", SAME),
        (SDB, "253:1 ext4 /dev/mapper/home rw", SAME),
        (SDC, "253:1 ext4 /dev/mapper/home rw", SEPARATE),
        (SDC, "0:40 btrfs /dev/sdb rw", SAME),
        (SDA1, "0:40 btrfs /dev/sdb rw", SEPARATE),
        (SDC, "0:41 zfs tank/home rw", SAME),
        (SDA1, "0:41 zfs tank/home rw", SEPARATE),
        (SDA1, "0:41 zfs unknown/home rw", IN_DOUBT),
        (SDA1, "252:0 ext4 /dev/zram0 rw", IN_DOUBT),
        (SDA1, "0:42 overlay overlay rw,upperdir=/var/lib/docker/none/diff", IN_DOUBT),
        (SDA1, "0:43 fuse.mergerfs a:b rw", IN_DOUBT),
        (SDA1, NFS, SEPARATE),
        (SDA1, "0:50 nfs4 localhost:/home rw,addr=127.0.0.1", IN_DOUBT),
        (SDA1, "0:51 fuse.sshfs me@localhost:/home rw", IN_DOUBT),
        (NFS, "0:52 cifs //nas/share rw,addr=192.0.2.1", SAME),
    ],
)
def test_each_kind_of_filesystem_is_followed_to_its_disks(system, one, other, expected):
    assert relation(identified(system, one), identified(system, other)) is expected


def test_the_serial_number_that_a_hypervisor_gives_every_guest_does_not_make_two_machines_one(system):
    (system / "sys/devices/sda/device/model").write_text("QEMU HARDDISK")
    one = identified(system, SDA1)
    for name in ("etc/machine-id", "proc/sys/kernel/random/boot_id"):
        (system / name).write_text("another")
    assert relation(one, identified(system, SDA1)) is SEPARATE
