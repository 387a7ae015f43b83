"""Directories, links and renames. The right result is what ext4 gives."""

import ctypes
import errno
import os
import socket
import stat
from pathlib import Path

import pytest

from testkit.devices import Pair, fails_with, run
from tests.trees import describe, grow_awkward_tree, names, texts

RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2
AT_FDCWD = -100


def renameat2(old: Path, new: Path, flags: int) -> None:
    if ctypes.CDLL(None, use_errno=True).renameat2(AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def test_odd_names_links_times_and_xattrs_are_kept_on_every_device(pair: Pair, tmp_path: Path) -> None:
    source = grow_awkward_tree(tmp_path / "tree")
    run("cp", "-a", source, pair.here)
    pair.settle()
    assert describe(pair.here / "tree") == describe(pair.there / "tree") == describe(source)


def test_a_name_of_256_bytes_is_too_long(folder: Path) -> None:
    with fails_with(errno.ENAMETOOLONG):
        (folder / ("n" * 256)).touch()


def test_a_directory_counts_its_subdirectories_and_goes_only_when_empty(folder: Path) -> None:
    (folder / "outer/inner").mkdir(parents=True)
    assert (folder / "outer").stat().st_nlink == 3
    with fails_with(errno.ENOTEMPTY):
        (folder / "outer").rmdir()
    (folder / "outer/inner").rename(folder / "inner")
    assert [path.stat().st_nlink for path in (folder, folder / "outer")] == [4, 2]
    (folder / "outer").rmdir()
    assert names(folder) == ["inner"]


def test_hard_links_are_one_file_until_the_last_goes(folder: Path) -> None:
    first, second = folder / "first", folder / "second"
    first.write_text("one")
    second.hardlink_to(first)
    second.write_text("two")
    assert (first.read_text(), first.stat().st_nlink, first.stat().st_ino) == ("two", 2, second.stat().st_ino)
    first.rename(second)
    assert names(folder) == ["first", "second"]
    first.unlink()
    assert (second.read_text(), second.stat().st_nlink) == ("two", 1)


@pytest.mark.parametrize("target", [b"../relative", b"/\xff\n", b"t" * 4095], ids=["relative", "odd", "longest"])
def test_a_symlink_keeps_its_target(folder: Path, target: bytes) -> None:
    os.symlink(target, link := bytes(folder / "link"))
    assert (os.readlink(link), os.lstat(link).st_size) == (target, len(target))


def test_pipes_sockets_and_device_nodes_can_be_made(folder: Path, superuser: None) -> None:
    os.mkfifo(folder / "pipe")
    os.mknod(folder / "node", stat.S_IFCHR | 0o600, os.makedev(240, 300))
    directory = os.open(folder, os.O_PATH)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"/proc/self/fd/{directory}/socket")
    os.close(directory)
    assert (folder / "pipe").is_fifo() and (folder / "socket").is_socket()
    assert (folder / "node").stat().st_rdev == os.makedev(240, 300)


def test_a_rename_replaces_a_file_whose_readers_keep_the_old_content(folder: Path) -> None:
    (folder / "old").write_text("old")
    (folder / "new").write_text("new")
    with (folder / "old").open() as reader:
        (folder / "new").replace(folder / "old")
        assert reader.read() == "old"
    assert texts(folder) == {"old": "new"}


def test_a_directory_replaces_only_an_empty_directory(folder: Path) -> None:
    for path in ("moved/child", "full/child", "empty"):
        (folder / path).mkdir(parents=True)
    with fails_with(errno.ENOTEMPTY):
        (folder / "moved").rename(folder / "full")
    with fails_with(errno.EINVAL):
        (folder / "moved").rename(folder / "moved/child/below")
    (folder / "moved").rename(folder / "empty")
    assert (names(folder), names(folder / "empty")) == (["empty", "full"], ["child"])


def test_exchange_swaps_and_noreplace_refuses(pair: Pair) -> None:
    (pair.here / "file").write_text("file")
    (pair.here / "deep/directory").mkdir(parents=True)
    (pair.here / "deep/directory/child").write_text("child")
    pair.settle()
    assert texts(pair.there) == {"file": "file", "deep/directory/child": "child"}
    with fails_with(errno.EEXIST):
        renameat2(pair.here / "file", pair.here / "deep/directory/child", RENAME_NOREPLACE)
    renameat2(pair.here / "file", pair.here / "deep/directory", RENAME_EXCHANGE)
    renameat2(pair.here / "file", pair.here / "free", RENAME_NOREPLACE)
    pair.settle()
    assert texts(pair.here) == texts(pair.there) == {"deep/directory": "file", "free/child": "child"}


def test_a_listing_neither_skips_nor_repeats_while_its_entries_are_deleted(folder: Path) -> None:
    expected = sorted(f"{number:0100}" for number in range(1000))
    for name in expected:
        os.mknod(folder / name)
    listed = []
    with os.scandir(folder) as entries:
        for entry in entries:
            listed.append(entry.name)
            os.unlink(entry)
    assert (sorted(listed), names(folder)) == (expected, [])


def test_a_large_directory_is_renamed_with_almost_no_traffic_and_removed_whole(pair: Pair, tmp_path: Path) -> None:
    for number in range(2000):
        (tmp_path / f"file-{number}").write_bytes(os.urandom(200))
    pair.ann.client.import_tree(tmp_path, f"{pair.here.name}/old")
    pair.settle()
    before_bytes = pair.ann.status().bytes_sent
    (pair.here / "old").rename(pair.here / "new")
    pair.settle()
    assert pair.ann.status().bytes_sent - before_bytes < 100_000
    assert names(pair.there / "new") == names(tmp_path)
    run("rm", "-r", pair.there / "new")
    pair.settle()
    assert names(pair.here) == []


def test_a_shell_in_a_removed_directory_can_make_nothing_there(folder: Path) -> None:
    (folder / "doomed").mkdir()
    result = run("sh", "-c", "rmdir ../doomed && ls && touch file", cwd=folder / "doomed", code=1)
    assert "No such file" in result.stderr


def test_a_place_in_a_listing_stays_good_after_going_back_to_the_start(folder: Path) -> None:
    for number in range(300):
        (folder / f"{number:0200}").touch()
    libc, buffer = ctypes.CDLL(None), ctypes.create_string_buffer(256)  # It has room for one name.
    descriptor = os.open(folder, os.O_RDONLY)

    def entry_at(place: int) -> bytes:
        os.lseek(descriptor, place, os.SEEK_SET)
        size_bytes = libc.getdents64(descriptor, buffer, len(buffer))
        return buffer.raw[19:size_bytes].partition(b"\0")[0]

    try:
        seen, place = {}, 0
        while name := entry_at(place):
            seen[place], place = name, os.lseek(descriptor, 0, os.SEEK_CUR)
        assert len(seen) > 300
        assert {place: entry_at(place) for place in [0, *reversed(seen)]} == seen
    finally:
        os.close(descriptor)
