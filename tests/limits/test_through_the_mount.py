"""At each limit an operation works. One past it, it gets its errno, and neither the tree nor the history moves.

The numbers are written out, as in docs/posix.md, so that changing a limit fails here.
"""

import errno
import os
from contextlib import contextmanager

import pytest

from testkit.devices import fails_with

LARGEST_BYTES = 1 << 60


def shown(folder):
    def fields(path):
        status = path.lstat()
        xattrs = os.listxattr(path, follow_symlinks=False)
        return tuple(status), status.st_mtime_ns, status.st_ctime_ns, status.st_blocks, xattrs

    return {path: fields(path) for path in (folder, *folder.iterdir())}


@pytest.fixture
def refused(solo, folder):
    @contextmanager
    def refused(code):
        before = solo.sync(), shown(folder)
        with fails_with(code):
            yield
        assert (solo.sync(), shown(folder)) == before

    return refused


@pytest.fixture
def file(folder):
    (path := folder / "file").write_bytes(b"kept")
    return path


NAMINGS = {
    "create": lambda file, path: path.touch(),
    "mkdir": lambda file, path: path.mkdir(),
    "mknod": lambda file, path: os.mkfifo(path),
    "symlink": lambda file, path: path.symlink_to("target"),
    "link": lambda file, path: path.hardlink_to(file),
    "rename": lambda file, path: file.rename(path),
}


@pytest.mark.parametrize("naming", NAMINGS.values(), ids=NAMINGS)
def test_a_name_has_at_most_255_bytes(folder, file, refused, naming):
    longest = "\u00e9" * 127 + "n"
    with refused(errno.ENAMETOOLONG):
        naming(file, folder / (longest + "n"))
    naming(file, folder / longest)
    assert longest in os.listdir(folder)


def test_a_long_name_is_too_long_and_not_merely_absent(folder, refused):
    assert os.pathconf(folder, "PC_NAME_MAX") == 255
    for directory in (folder, folder / ".snapshots"):
        with refused(errno.ENAMETOOLONG):
            (directory / ("n" * 256)).stat()


def test_a_snapshot_name_has_at_most_255_bytes(folder, refused):
    with refused(errno.ENAMETOOLONG):
        (folder / ".snapshots" / ("n" * 256)).mkdir()
    (longest := folder / ".snapshots" / ("n" * 255)).mkdir()
    longest.rmdir()


def test_a_symlink_target_has_at_most_4095_bytes(folder, refused):
    with refused(errno.ENAMETOOLONG):
        os.symlink("t" * 4096, folder / "link")
    os.symlink("t" * 4095, folder / "link")
    assert os.readlink(folder / "link") == "t" * 4095


def test_a_tree_may_be_deeper_than_any_path_is_long(solo, folder):
    directory = os.open(folder, os.O_RDONLY)
    try:
        for _ in range(20):
            os.mkdir("d" * 255, dir_fd=directory)
            above, directory = directory, os.open("d" * 255, os.O_RDONLY, dir_fd=directory)
            os.close(above)
        solo.sync()
        assert os.listdir(directory) == []
    finally:
        os.close(directory)


def test_truncating_stops_at_one_exbibyte(file, refused):
    with refused(errno.EFBIG):
        os.truncate(file, LARGEST_BYTES + 1)
    os.truncate(file, LARGEST_BYTES)
    assert file.stat().st_size == LARGEST_BYTES


def test_writing_stops_at_one_exbibyte(solo, file, refused):
    with file.open("r+b", buffering=0) as opened:
        with refused(errno.EFBIG):
            os.pwrite(opened.fileno(), b"x", LARGEST_BYTES)
        os.pwrite(opened.fileno(), b"x", LARGEST_BYTES - 1)
    with (file.parent / ".snapshots" / str(solo.sync()) / file.name).open("rb") as stored:
        assert (os.pread(stored.fileno(), 4, 0), os.pread(stored.fileno(), 9, LARGEST_BYTES - 2)) == (b"kept", b"\0x")


def test_appending_stops_at_one_exbibyte(file, refused):
    os.truncate(file, LARGEST_BYTES)
    with file.open("ab", buffering=0) as opened, refused(errno.EFBIG):
        opened.write(b"x")


def test_an_attribute_name_has_at_most_255_bytes(file, refused):
    longest = "user.".ljust(255, "n")
    with refused(errno.ERANGE):
        os.setxattr(file, longest + "n", b"")
    os.setxattr(file, longest, b"v" * 256)  # the longest value that shares the name's tree entry
    assert os.listxattr(file) == [longest]


def test_an_attribute_value_has_at_most_64_kibibytes(file, refused):
    largest = os.urandom(65_536)
    os.setxattr(file, "user.value", largest)
    with refused(errno.E2BIG):
        os.setxattr(file, "user.value", largest + b"x")
    assert os.getxattr(file, "user.value") == largest


def test_a_file_has_no_more_attribute_names_than_can_be_listed(file, refused):
    names = [f"user.{number:03}".ljust(255, "n") for number in range(256)]
    for name in names:
        os.setxattr(file, name, b"")
    with refused(errno.ENOSPC):
        os.setxattr(file, "user.x", b"")
    os.setxattr(file, names[0], b"replacing needs no room")
    assert sorted(os.listxattr(file)) == names
    os.removexattr(file, names[0])
    os.setxattr(file, "user.x", b"")


@pytest.mark.parametrize(("given_ns", "kept_ns"), [(-(10**19), -(1 << 63)), (2 * 10**19, (1 << 64) - 1)])
def test_a_time_out_of_range_becomes_the_nearest_one_in_it(file, given_ns, kept_ns):
    os.utime(file, ns=(given_ns, given_ns))
    assert (file.stat().st_atime_ns, file.stat().st_mtime_ns) == (kept_ns, kept_ns)
