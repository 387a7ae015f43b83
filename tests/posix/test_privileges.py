"""What the kernel leaves to the filesystem on a mount that several users share."""

import errno
import os
import stat
import struct
from pathlib import Path

import pytest

from testkit.devices import fails_with, wait_for
from testkit.users import as_a_stranger

CAP_NET_RAW = struct.pack("<5I", 0x2000001, 1 << 13, 0, 0, 0)
WAYS_TO_WRITE = {"overwrite": 0, "append": os.O_APPEND, "truncate": os.O_TRUNC, "allocate": 0, "copy": 0}


@pytest.fixture
def file(open_folder: Path) -> Path:
    (path := open_folder / "file").write_text("content")
    return path


def change(path: Path, way: str) -> None:
    with open(descriptor := os.open(path, os.O_RDWR | WAYS_TO_WRITE[way]), "wb") as opened:
        if way == "allocate":
            os.posix_fallocate(descriptor, path.stat().st_size, 1)
        elif way == "copy":
            os.copy_file_range(descriptor, descriptor, 1, 0, 1)
        elif way != "truncate":
            opened.write(b"new")


@pytest.mark.parametrize("way", WAYS_TO_WRITE)
def test_a_write_clears_setuid_and_setgid_unless_root_makes_it(file: Path, way: str) -> None:
    file.chmod(0o6777)
    change(file, way)
    assert stat.S_IMODE(file.stat().st_mode) == 0o6777
    with as_a_stranger():
        change(file, way)
    assert stat.S_IMODE(file.stat().st_mode) == 0o777


@pytest.mark.parametrize("way", WAYS_TO_WRITE)
def test_a_write_removes_file_capabilities(file: Path, way: str) -> None:
    os.setxattr(file, "security.capability", CAP_NET_RAW)
    change(file, way)
    assert "security.capability" not in os.listxattr(file)


@pytest.mark.parametrize("way", ["truncate", "allocate", "copy"])
def test_setgid_on_a_file_that_nobody_may_run_is_kept_only_by_a_member_of_its_group(file: Path, way: str) -> None:
    os.chown(file, 0, 7002)
    file.chmod(0o2666)
    for groups, mode in (((7002,), 0o2666), ((), 0o666)):
        with as_a_stranger(*groups):
            change(file, way)
        wait_for(lambda mode=mode: stat.S_IMODE(file.stat().st_mode) == mode, "the new mode")


def test_trusted_xattrs_are_listed_to_root_alone(file: Path) -> None:
    os.setxattr(file, "trusted.key", b"")
    os.setxattr(file, "user.key", b"")
    assert set(os.listxattr(file)) == {"trusted.key", "user.key"}
    with as_a_stranger():
        assert os.listxattr(file) == ["user.key"]


@pytest.mark.parametrize(
    ("name", "code"), [("unknown.key", errno.EOPNOTSUPP), ("system.key", errno.EOPNOTSUPP), ("user.", errno.EINVAL)]
)
def test_an_xattr_needs_a_name_in_a_known_namespace(file: Path, name: str, code: int) -> None:
    with fails_with(code):
        os.setxattr(file, name, b"")
    with fails_with(code):
        os.getxattr(file, name)
