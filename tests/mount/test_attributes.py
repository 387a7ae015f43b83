"""Modes, owners, times and xattrs. The right result is what ext4 gives."""

import errno
import os
import stat
from pathlib import Path

from testkit.devices import Pair, fails_with
from tests.trees import AFTER_2038_NS, BEFORE_1970_NS


def test_times_before_1970_and_after_2038_are_kept_to_the_nanosecond(pair: Pair) -> None:
    (pair.here / "file").touch()
    os.utime(pair.here / "file", ns=(AFTER_2038_NS, BEFORE_1970_NS))
    pair.settle()
    for status in ((pair.here / "file").stat(), (pair.there / "file").stat()):
        assert (status.st_atime_ns, status.st_mtime_ns) == (AFTER_2038_NS, BEFORE_1970_NS)


def test_a_write_moves_mtime_and_chmod_moves_only_ctime(folder: Path) -> None:
    (path := folder / "file").touch()
    os.utime(path, ns=(1, 1))
    before = path.stat()
    path.chmod(0o4711)
    assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_mtime_ns) == (0o4711, 1)
    assert path.stat().st_ctime_ns > before.st_ctime_ns
    with path.open("r+b") as file:
        file.write(b"x")
    assert path.stat().st_mtime_ns > 1


def test_a_time_set_before_closing_is_not_moved_by_the_close(pair: Pair) -> None:
    with (pair.here / "file").open("wb", 0) as file:
        file.write(b"content")
        os.utime(file.fileno(), ns=(5, 7))
    pair.settle()
    assert (pair.here / "file").stat().st_mtime_ns == (pair.there / "file").stat().st_mtime_ns == 7


def test_a_directorys_mtime_moves_with_its_entries(folder: Path) -> None:
    file = folder / "file"
    for change in (file.touch, lambda: file.rename(folder / "moved"), (folder / "moved").unlink):
        os.utime(folder, ns=(1, 1))
        change()
        assert folder.stat().st_mtime_ns > 1


def test_owners_are_kept_and_a_setgid_directory_passes_on_its_group(folder: Path, superuser: None) -> None:
    os.chown(folder, 1234, 5678)
    folder.chmod(0o2775)
    (folder / "child").mkdir()
    (folder / "link").symlink_to("child")
    os.lchown(folder / "link", 42, -1)
    child, link = (folder / "child").stat(), (folder / "link").lstat()
    assert (folder.stat().st_uid, child.st_uid, child.st_gid, link.st_uid, link.st_gid) == (1234, 0, 5678, 42, 5678)
    assert child.st_mode & stat.S_ISGID


def test_xattrs_are_set_listed_replaced_and_removed(folder: Path) -> None:
    large = os.urandom(60_000)
    os.setxattr(folder, "user.small", b"")
    os.setxattr(folder, "user.large", large)
    assert sorted(os.listxattr(folder)) == ["user.large", "user.small"]
    assert (os.getxattr(folder, "user.small"), os.getxattr(folder, "user.large")) == (b"", large)
    os.setxattr(folder, "user.small", b"new", os.XATTR_REPLACE)
    os.removexattr(folder, "user.large")
    assert {name: os.getxattr(folder, name) for name in os.listxattr(folder)} == {"user.small": b"new"}


def test_xattr_calls_fail_as_their_flags_ask(folder: Path) -> None:
    os.setxattr(folder, "user.present", b"1")
    with fails_with(errno.EEXIST):
        os.setxattr(folder, "user.present", b"2", os.XATTR_CREATE)
    with fails_with(errno.ENODATA):
        os.setxattr(folder, "user.absent", b"2", os.XATTR_REPLACE)
    with fails_with(errno.ENODATA):
        os.getxattr(folder, "user.absent")
    with fails_with(errno.ENODATA):
        os.removexattr(folder, "user.absent")
