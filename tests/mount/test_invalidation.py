"""Each test has the kernel cache something on one device, and changes it on the other."""

import mmap
import os
import stat
import threading

import pytest

from testkit.devices import Pair, wait_for
from tests.trees import names, texts


@pytest.fixture
def cached(pair: Pair) -> Pair:
    (pair.here / "directory").mkdir()
    (pair.here / "directory/file").write_text("first")
    pair.settle()
    assert texts(pair.there) == {"directory/file": "first"}
    return pair


def test_new_content_shows_even_with_the_same_size_and_mtime(cached: Pair) -> None:
    path = cached.here / "directory/file"
    before = path.stat()
    with (cached.there / "directory/file").open("rb") as file, mmap.mmap(file.fileno(), 5, prot=mmap.PROT_READ) as view:
        assert view[:] == b"first"
        path.write_text("other")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        cached.settle()
        assert view[:] == file.read() == b"other"


@pytest.mark.parametrize("text", ["", "longer than it was"])
def test_a_new_size_shows(cached: Pair, text: str) -> None:
    (cached.here / "directory/file").write_text(text)
    cached.settle()
    assert (cached.there / "directory/file").stat().st_size == len(text)
    assert (cached.there / "directory/file").read_text() == text


def test_new_attributes_and_link_counts_show(cached: Pair) -> None:
    path, seen = cached.here / "directory/file", cached.there / "directory/file"
    assert os.listxattr(seen) == []
    path.chmod(0o600)
    os.utime(path, ns=(1, 2))
    os.setxattr(path, "user.tag", b"red")
    (cached.here / "second").hardlink_to(path)
    (cached.here / "directory/inner").mkdir()
    cached.settle()
    assert (stat.S_IMODE(seen.stat().st_mode), seen.stat().st_mtime_ns, seen.stat().st_nlink) == (0o600, 2, 2)
    assert os.getxattr(seen, "user.tag") == b"red"
    assert (seen.parent.stat().st_nlink, seen.parent.stat().st_mtime_ns) == (3, path.parent.stat().st_mtime_ns)


def test_a_name_that_was_missing_appears_with_no_sync(cached: Pair) -> None:
    assert not (cached.there / "new").exists()
    (cached.here / "new").touch()
    wait_for((cached.there / "new").exists, "the remembered miss to be dropped")
    assert names(cached.there) == ["directory", "new"]


def test_a_renamed_directory_takes_its_open_descriptors_along(cached: Pair) -> None:
    descriptor = os.open(cached.there / "directory", os.O_RDONLY)
    try:
        assert not (cached.there / "renamed").exists()
        (cached.here / "directory").rename(cached.here / "renamed")
        cached.settle()
        assert not (cached.there / "directory").exists()
        assert os.listdir(descriptor) == ["file"]
        assert (cached.there / "renamed").stat().st_ino == os.fstat(descriptor).st_ino
    finally:
        os.close(descriptor)


def test_a_parent_and_its_child_can_change_places(cached: Pair) -> None:
    (cached.here / "directory/inner").mkdir()
    cached.settle()
    assert names(cached.there / "directory/inner") == []
    (cached.here / "directory/inner").rename(cached.here / "inner")
    (cached.here / "directory").rename(cached.here / "inner/directory")
    cached.settle()
    assert texts(cached.there) == {"inner/directory/file": "first"}


def test_a_deleted_name_goes_and_can_come_back_as_another_kind(cached: Pair) -> None:
    (cached.here / "directory/file").unlink()
    (cached.here / "directory").rmdir()
    cached.settle()
    assert not (cached.there / "directory/file").exists() and not (cached.there / "directory").exists()
    (cached.here / "directory").write_text("now a file")
    cached.settle()
    assert texts(cached.there) == {"directory": "now a file"}


def test_a_file_that_is_saved_again_and_again_only_ever_shows_what_was_saved(cached: Pair) -> None:
    done = threading.Event()

    def save() -> None:
        number = 0
        while not done.is_set():
            number += 1
            (cached.here / "draft").write_bytes(b"%08d" % number * 20_000)
            (cached.here / "draft").replace(cached.here / "directory/file")

    seen: set[bytes] = set()

    def has_seen_enough() -> bool:
        seen.add((cached.there / "directory/file").read_bytes())
        return len(seen) > 3

    (saver := threading.Thread(target=save)).start()
    try:
        wait_for(has_seen_enough, "three saves to arrive")
    finally:
        done.set()
        saver.join()
    assert all(content == content[:8] * 20_000 for content in seen - {b"first"})
