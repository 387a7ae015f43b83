"""Follows a directory down to whole disks, through mounts, partitions, LVM, encryption, RAID and loop devices.

It reads only what any user can, in /proc, /sys and udev's database. It blocks if the directory's filesystem does.
"""

import hashlib
import ipaddress
import os
import re
import socket
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from oceanfs.disks.identity import MARK_BYTES, MAX_MARKS, DiskIdentity, Medium

MAX_LAYERS = 16
"""Filesystems that are stacked deeper than this, or in a circle, are on an unknown disk."""

_BOOT_ID = "/proc/sys/kernel/random/boot_id"
_SERIAL_FILES = ("wwid", "serial", "device/wwid", "device/serial", "device/cid")
_MADE_UP_SERIALS = re.compile(r"QEMU|VBOX|Google|nvme_card")
_IN_MEMORY = {"tmpfs", "ramfs", "devtmpfs", "rootfs"}
_ON_SERVERS = {"nfs", "nfs4", "cifs", "smb3", "fuse.sshfs"}
_ON_LOCAL_DISKS = {"btrfs", "zfs", "bcachefs", "overlay", "fuse.fuse-overlayfs", "ecryptfs", "ubifs"}
_MEMORY_DISK = re.compile(r"z?ram\d+")
_NETWORK_DISK = re.compile(r"(nbd|rbd)\d+")


@dataclass(frozen=True, slots=True)
class _Mount:
    id: str
    device: str
    mountpoint: str
    kind: str
    source: str
    options: dict[str, str]


class _NoLocalDisk(Exception):
    """The search ended at something other than this machine's disks, or at disks that cannot be named."""

    def __init__(self, medium: Medium, server: str = "") -> None:
        self.medium, self.server = medium, server


def identify_directory(path: Path, system: Path = Path("/")) -> DiskIdentity:
    """Never fails: what cannot be found is left unknown. `system` is the directory that has proc, sys, run and etc."""
    probe = _Probe(system)
    try:
        disks = probe.disks_below(path, MAX_LAYERS)
    except _NoLocalDisk as end:
        return probe.on_server(end.server) if end.server else replace(probe.machine, medium=end.medium)
    except OSError:
        return probe.machine
    if len(disks) * len(_SERIAL_FILES) > MAX_MARKS:
        return replace(probe.machine, medium=Medium.LOCAL)
    serials = list(map(_serials_of, disks))
    return replace(
        probe.machine,
        medium=Medium.LOCAL,
        names=tuple(sorted(_mark(disk.name) for disk in disks)),
        serials=tuple(sorted({mark for marks in serials for mark in marks})) if all(serials) else (),
    )


def identify_server(host: str) -> DiskIdentity:
    """Identifies the disks of a server, such as a bucket's, by its name or address. Nothing is sent or looked up."""
    return _Probe(Path("/")).on_server(host)


class _Probe:
    def __init__(self, system: Path) -> None:
        self._system = system
        self._mounts = list(map(_parse_mount, filter(None, _text(system / "proc/self/mountinfo").split("\n"))))
        is_hidden = any(mount.mountpoint == _BOOT_ID for mount in self._mounts)
        self.machine = DiskIdentity(
            machine=_mark(_text(system / "etc/machine-id")),
            boot=b"" if is_hidden else _mark(_text(system / _BOOT_ID[1:])),
            kernel=_mark(_text(system / "proc/version")),
        )

    def on_server(self, host: str) -> DiskIdentity:
        host = host.strip("[]").lower().removesuffix(".")
        if _is_this_machine(host):
            return replace(self.machine, medium=Medium.LOCAL)
        return replace(self.machine, medium=Medium.SERVER, server=_mark(host))

    def disks_below(self, path: Path, layers: int) -> set[Path]:
        """Returns the directories in /sys of the whole disks that hold a path."""
        if not layers:
            raise _NoLocalDisk(Medium.UNKNOWN)
        mount = self._mount_of(path)
        if devices := self._devices_of(mount):
            return {disk for device in devices for disk in self._whole_disks(device, layers)}
        if mount.kind in _IN_MEMORY:
            raise _NoLocalDisk(Medium.MEMORY)
        if mount.kind in _ON_SERVERS:
            named = re.match(r"(?://)?(?:[^@/]*@)?(\[[^]]*\]|[^:/]*)", mount.source)
            raise _NoLocalDisk(Medium.UNKNOWN, mount.options.get("addr") or (named[1] if named else ""))
        lower = mount.source if mount.kind == "ecryptfs" else mount.options.get("upperdir", "")
        with suppress(OSError):  # In a container, the path is the host's.
            if os.path.isabs(lower) and self._mount_of(Path(lower)) is not mount:
                return self.disks_below(Path(lower), layers - 1)
        raise _NoLocalDisk(Medium.LOCAL if mount.kind in _ON_LOCAL_DISKS else Medium.UNKNOWN)

    def _mount_of(self, path: Path) -> _Mount:
        descriptor = os.open(path, os.O_PATH)
        try:
            found = re.search(r"^mnt_id:\s*(\d+)", _text(Path(f"/proc/self/fdinfo/{descriptor}")), re.MULTILINE)
        finally:
            os.close(descriptor)
        for mount in self._mounts:
            if found and mount.id == found[1]:
                return mount
        raise _NoLocalDisk(Medium.UNKNOWN)

    def _devices_of(self, mount: _Mount) -> list[Path]:
        """btrfs and ZFS have device numbers of their own, and may lie on several devices."""
        numbered = self._system / "sys/dev/block"
        if (numbered / mount.device).exists():
            return [numbered / mount.device]
        if mount.kind == "btrfs":
            name = os.path.basename(os.path.realpath(mount.source))
            for members in self._system.glob("sys/fs/btrfs/*/devices"):
                if (members / name).exists():
                    return list(members.iterdir())
        if mount.kind == "zfs":
            wanted = {"E:ID_FS_TYPE=zfs_member", f"E:ID_FS_LABEL={mount.source.partition('/')[0]}"}
            records = self._system.glob("run/udev/data/b*")
            return [numbered / each.name[1:] for each in records if wanted <= set(_text(each).split("\n"))]
        if not mount.device.startswith("0:"):  # a block device, in a container that has no /sys
            raise _NoLocalDisk(Medium.LOCAL)
        return []

    def _whole_disks(self, device: Path, layers: int) -> set[Path]:
        device = device.resolve(strict=True)
        if (device / "partition").exists():
            device = device.parent
        if below := list(device.glob("slaves/*")):
            return {disk for each in below for disk in self._whole_disks(each, layers)}
        if (device / "loop").exists():
            image = Path(_text(device / "loop/backing_file"))
            if image.is_block_device():
                number = image.stat().st_rdev
                return self._whole_disks(self._system / f"sys/dev/block/{os.major(number)}:{os.minor(number)}", layers)
            return self.disks_below(image, layers - 1 if image.is_absolute() else 0)
        if _MEMORY_DISK.fullmatch(device.name):
            raise _NoLocalDisk(Medium.MEMORY)
        if _NETWORK_DISK.fullmatch(device.name):
            raise _NoLocalDisk(Medium.UNKNOWN)
        return {device}


def _serials_of(disk: Path) -> list[bytes]:
    """A hypervisor may give the first disk of every guest the same serial number, which then says nothing."""
    maker = _text(disk / "device/vendor") + _text(disk / "device/model")
    if re.fullmatch(r"x?vd[a-z]+", disk.name) or _MADE_UP_SERIALS.search(maker):
        return []
    return [_mark(text) for name in _SERIAL_FILES if (text := _text(disk / name))]


def _parse_mount(line: str) -> _Mount:
    own, _, filesystem = line.partition(" - ")
    id, _, device, _, mountpoint, *_ = own.split(" ")
    kind, source, options, *_ = *filesystem.split(" "), "", ""
    pairs = (option.partition("=") for option in options.split(","))
    return _Mount(id, device, _unescaped(mountpoint), kind, _unescaped(source), {k: _unescaped(v) for k, _, v in pairs})


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda digits: chr(int(digits[1], 8)), field)


def _is_this_machine(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        own_name = socket.gethostname().lower().partition(".")[0]
        return host.rpartition(".")[2] == "localhost" or host.partition(".")[0] == own_name
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as unused:
        unused.bind((host, 0))  # Only an address of this machine can be bound.
        return True
    return address.is_loopback


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""


def _mark(text: str) -> bytes:
    return hashlib.blake2b(os.fsencode(text), digest_size=MARK_BYTES, person=b"oceanfs disk").digest() if text else b""
