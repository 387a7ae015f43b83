"""`doctor` finds by trying, or by reading a security module's settings, what would stop a device."""

import errno
import json
import os
import resource
import socket
import sys
from pathlib import Path

import lmdb
import pytest

from oceanfs.ctl.checkup import machine
from oceanfs.ctl.checkup.facts import DeviceFacts
from oceanfs.errors import OceanError
from oceanfs.mount import apparmor
from oceanfs.statedir import selinux
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.kept_mount import KeptMount
from oceanfs.statedir.systemd_unit import SystemdUnit
from testkit.devices import run

PROFILE = """\
profile fusermount3 /usr/bin/fusermount3 {
  mount fstype=@{fuse_types} options in (ro,rw) -> @{HOME}/**/,
  mount fstype=@{fuse_types} options in (ro,rw) -> /mnt/{,**/},
  # mount -> /srv/**/,
  umount /srv/**/,
}
"""


def found(check, state, mountpoint=None):
    mount = mountpoint and KeptMount(mountpoint, False, False, False)
    findings = check(DeviceFacts(StateDirectory(state), False, mount, None, None))
    return " ".join(f"{each.level}: {each.message}" for each in findings)


def test_a_sound_filesystem_passes_and_keeps_no_trace(small_disk):
    assert "a reboot erases" in found(machine.store, small_disk / "state")
    assert os.listdir(small_disk) == []


@pytest.mark.parametrize(
    ("call", "error", "step"),
    [
        ((os, "fdatasync"), OSError(errno.EINVAL, "Invalid argument"), "sync a pack"),
        ((lmdb, "open"), OSError(errno.ENODEV, "No such device"), "map and update an index"),
        ((socket.socket, "bind"), OSError(errno.EPERM, "Operation not permitted"), "make a socket"),
    ],
    ids=["no sync", "no mmap", "no sockets"],
)
def test_what_a_filesystem_cannot_do_is_named(tmp_path, monkeypatch, call, error, step):
    def refuse(*arguments, **options):
        raise error

    monkeypatch.setattr(*call, refuse)
    with pytest.raises(OceanError, match=step):
        found(machine.store, tmp_path)
    assert os.listdir(tmp_path) == []


def test_a_process_that_may_not_mount_and_has_few_addresses_is_told_both(fleet, superuser):
    def with_few_addresses():
        resource.setrlimit(resource.RLIMIT_AS, (450 << 20, 450 << 20))

    ann = fleet.device("ann")
    command = ["setpriv", "--bounding-set=-sys_admin", *ann.command("doctor", "--json")]
    report = json.loads(run(*command, code=1, env=ann.environment, preexec_fn=with_few_addresses).stdout)
    problems = {each["check"]: each["message"] for each in report["findings"] if each["level"] == "problem"}
    assert "A trial mount failed" in problems["fuse"] and "address space" in problems["store"]


def test_a_mountpoint_that_apparmor_has_no_rule_for_is_named(tmp_path, monkeypatch):
    (tmp_path / "fusermount3").write_text(PROFILE)
    (tmp_path / "enabled").write_text("Y\n")
    monkeypatch.setattr(apparmor, "ENABLED", tmp_path / "enabled")
    monkeypatch.setattr(apparmor, "PROFILES", tmp_path)
    places = ["/home/ann/Ocean", "/mnt", "/mnt/a/b", "/mntx", "/srv/my ocean"]
    assert [place for place in places if apparmor.refusal_at(Path(place))] == places[3:]
    assert "AppArmor does not let fusermount3 mount on '/srv/x'" in found(machine.confinement, tmp_path, "/srv/x")
    (tmp_path / "local").mkdir()
    (tmp_path / "local/fusermount3").write_text('mount fstype=fuse.* -> "/srv/my ocean/",\n')
    assert apparmor.refusal_at(Path("/srv/my ocean")) is None
    (tmp_path / "enabled").write_text("N\n")
    assert apparmor.refusal_at(Path("/srv/x")) is None


@pytest.mark.parametrize(
    ("enforce", "label", "is_system", "level"),
    [
        ("1", b"data_home_t", True, "problem"),
        ("1", b"data_home_t", None, "warning"),
        ("1", b"data_home_t", False, "ok"),
        ("1", b"bin_t", True, "ok"),
        ("0", b"data_home_t", True, "ok"),
    ],
)
def test_selinux_is_named_if_it_keeps_a_system_unit_from_python(
    tmp_path, monkeypatch, enforce, label, is_system, level
):
    (tmp_path / "enforce").write_text(enforce)
    monkeypatch.setattr(selinux, "ENFORCE", tmp_path / "enforce")
    monkeypatch.setattr(os, "getxattr", lambda *_, **__: b"unconfined_u:object_r:%s:s0\0" % label)
    unit = None if is_system is None else SystemdUnit(tmp_path / "unit", is_system)
    monkeypatch.setattr(machine, "installed_unit", lambda state: unit)
    text = found(machine.confinement, tmp_path)
    assert text.startswith(level) and (sys.executable in text) == (level != "ok")
