"""What programs do with a file's content. The right result is what ext4 gives."""

import errno
import fcntl
import mmap
import os
import random
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import pytest

from testkit.devices import Pair, fails_with, run, wait_for
from tests.trees import names


def test_random_writes_and_truncations_give_what_they_give_on_a_local_disk(pair: Pair, tmp_path: Path) -> None:
    chance = random.Random(1)
    with (pair.here / "file").open("w+b", 0) as ours, (tmp_path / "file").open("w+b", 0) as model:
        for step in range(120):
            offset, data = chance.randrange(3 << 20), chance.randbytes(chance.choice([1, 4096, 70_001, 400_000]))
            for file in (ours, model):
                if step % 9 == 8:
                    file.truncate(offset)
                else:
                    os.pwrite(file.fileno(), data, offset)
            if step % 30 == 29:
                os.fsync(ours.fileno())
                pair.settle()
                os.posix_fadvise(ours.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                expected = (tmp_path / "file").read_bytes()
                assert (pair.here / "file").read_bytes() == (pair.there / "file").read_bytes() == expected


def test_a_file_that_is_cut_and_grown_again_has_zeros_there(folder: Path) -> None:
    (path := folder / "file").write_bytes(b"x" * 100_000)
    os.truncate(path, 10)
    os.truncate(path, 100_000)
    assert path.read_bytes() == b"x" * 10 + bytes(99_990)
    path.write_bytes(b"short")
    assert path.read_bytes() == b"short"


def test_a_huge_hole_takes_no_space_here_or_elsewhere(pair: Pair) -> None:
    with (pair.here / "sparse").open("wb") as file:
        file.truncate(10 << 30)
        os.pwrite(file.fileno(), b"x" * 4096, 5 << 30)
    pair.settle()
    for path in (pair.here / "sparse", pair.there / "sparse"):
        assert path.stat().st_size == 10 << 30
        assert 4096 <= path.stat().st_blocks * 512 < 1 << 20
        with path.open("rb") as file:
            assert os.pread(file.fileno(), 4098, (5 << 30) - 1) == b"\0" + b"x" * 4096 + b"\0"


def test_writes_through_a_mapping_that_outlives_its_descriptor_are_replicated(pair: Pair) -> None:
    with (pair.here / "mapped").open("w+b") as file:
        file.truncate(20_000)
        mapping = mmap.mmap(file.fileno(), 20_000)
    with mapping:
        mapping[5000:5005] = b"first"
        mapping.flush()
        mapping[-4:] = b"last"
    pair.settle()
    assert (pair.there / "mapped").read_bytes() == bytes(5000) + b"first" + bytes(14_991) + b"last"


def test_fsync_works_on_a_directory_a_read_only_descriptor_and_a_renamed_file(folder: Path) -> None:
    with (folder / "draft").open("wb", 0) as file:
        file.write(b"kept")
        (folder / "draft").rename(folder / "final")
        os.fsync(file.fileno())
    for path in (folder, folder / "final"):
        descriptor = os.open(path, os.O_RDONLY)
        os.fsync(descriptor)
        os.fdatasync(descriptor)
        os.close(descriptor)
    assert (folder / "final").read_bytes() == b"kept"


def test_a_deleted_file_works_until_it_is_closed(folder: Path) -> None:
    with (folder / "file").open("w+b", 0) as file:
        file.write(b"before ")
        (folder / "file").unlink()
        file.write(b"after")
        os.fchmod(file.fileno(), 0o600)
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), 100, 0) == b"before after"
        assert os.fstat(file.fileno()).st_nlink == 0
        assert names(folder) == []


def test_a_file_that_another_device_deletes_works_until_it_is_closed(pair: Pair) -> None:
    (pair.here / "file").write_bytes(content := random.Random(2).randbytes(300_000))
    pair.settle()
    with (pair.there / "file").open("rb") as file:
        (pair.here / "file").unlink()
        pair.settle()
        assert names(pair.there) == []
        assert file.read() == content


def test_processes_that_append_to_one_file_each_leave_every_record_once(folder: Path) -> None:
    script = 'for n in $(seq 200); do echo "$0 $n"; done >> log'
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda writer: run("sh", "-c", script, writer, cwd=folder), "abcd"))
    expected = [f"{writer} {number}" for writer in "abcd" for number in range(1, 201)]
    assert sorted((folder / "log").read_text().splitlines()) == sorted(expected)


def test_devices_that_take_turns_appending_to_an_open_file_overwrite_nothing(pair: Pair) -> None:
    (pair.here / "log").touch()
    pair.settle()
    with (pair.here / "log").open("ab", 0) as first, (pair.there / "log").open("ab", 0) as second:
        for turn, file in enumerate([first, second] * 3):
            file.write(b"record %d\n" % turn)
            pair.settle()
    expected = "".join(f"record {turn}\n" for turn in range(6))
    assert (pair.here / "log").read_text() == (pair.there / "log").read_text() == expected
    assert names(pair.here) == ["log"]


def test_a_file_rewritten_while_it_replicates_has_only_the_versions_that_were_synced(pair: Pair) -> None:
    first, generations = pair.ann.status().version + 1, count(1)
    with (pair.here / "file").open("wb", 0) as file:

        def rewrite() -> bool:
            generation = next(generations)
            for offset in range(0, 16 << 16, 1 << 16):
                os.pwrite(file.fileno(), generation.to_bytes(4) * (1 << 14), offset)
            if generation % 2:
                os.fsync(file.fileno())
            return generation % 2 == 1 and pair.bob.status().version >= first + 4

        wait_for(rewrite, "five versions")
    pair.settle()
    kept = [pair.there / f".snapshots/{version}/file" for version in range(first, pair.bob.status().version + 1)]
    contents = [path.read_bytes() for path in kept if path.exists()]
    assert contents
    for content in contents:
        assert content == content[:4] * (16 << 14) and int.from_bytes(content[:4]) % 2 == 1


def test_exclusive_creation_fails_on_a_file_that_exists(folder: Path) -> None:
    (folder / "lock").touch()
    with fails_with(errno.EEXIST):
        (folder / "lock").touch(exist_ok=False)


def test_a_file_made_read_only_is_writable_through_the_descriptor_that_made_it(folder: Path) -> None:
    with open(os.open(folder / "pack", os.O_RDWR | os.O_CREAT, 0o444), "wb") as file:
        file.write(b"written")
    assert (folder / "pack").read_bytes() == b"written"


def test_a_lock_keeps_out_another_process(folder: Path) -> None:
    script = "import fcntl; fcntl.lockf(open('file', 'w'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with (folder / "file").open("w") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        assert "BlockingIOError" in run(sys.executable, "-c", script, cwd=folder, code=1).stderr
    run(sys.executable, "-c", script, cwd=folder)


def test_statfs_reports_the_disk_that_holds_the_state(folder: Path, tmp_path: Path) -> None:
    ours, disk = os.statvfs(folder), os.statvfs(tmp_path)
    assert ours.f_blocks * ours.f_frsize == disk.f_blocks * disk.f_frsize
    assert ours.f_bavail > 0 and ours.f_favail > 0
    assert ours.f_namemax == 255


needs_direct_mappings = pytest.mark.skipif(
    tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (6, 6), reason="This needs Linux 6.6."
)


@needs_direct_mappings
@pytest.mark.parametrize("size_bytes", [10, 300_000])
def test_a_file_opened_to_append_can_be_mapped_and_its_pages_stay_in_place(pair: Pair, size_bytes: int) -> None:
    with (pair.here / "file").open("a+b", 0) as file:
        file.write(b"a" * size_bytes)
        with mmap.mmap(file.fileno(), 0) as mapped:
            mapped[:] = b"b" * size_bytes
            mapped.flush()
            mapped[-1:] = b"c"
            os.pwrite(file.fileno(), b"d" * size_bytes, 0)
            mapped[:1] = b"e"
    pair.settle()
    for top in (pair.here, pair.there):
        assert (top / "file").read_bytes() == b"e" + b"b" * (size_bytes - 2) + b"c" + b"d" * size_bytes


@needs_direct_mappings
def test_a_page_of_a_file_mapped_to_append_does_not_undo_another_devices_change(pair: Pair) -> None:
    (pair.here / "file").write_bytes(b"1\n2\n3\n4\n5\n")
    pair.settle()
    with (pair.here / "file").open("a+b", 0) as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:1] = b"A"
        (pair.there / "file").write_bytes(b"1\n2\n3\n4\nB\n")
        pair.settle()
    wait_for(lambda: (pair.there / "file").read_bytes() == b"A\n2\n3\n4\nB\n", "both changes")


def test_a_descriptor_stops_appending_when_its_flag_is_cleared(folder: Path) -> None:
    with (folder / "file").open("ab", 0) as file:
        file.write(b"first")
        fcntl.fcntl(file, fcntl.F_SETFL, 0)
        os.pwrite(file.fileno(), b"F", 0)
        fcntl.fcntl(file, fcntl.F_SETFL, os.O_APPEND)
        os.pwrite(file.fileno(), b"!", 0)
    assert (folder / "file").read_bytes() == b"First!"
