"""Holes, preallocation, and copies that share blocks. The right result is what ext4 gives."""

import ctypes
import errno
import mmap
import os
import random
from pathlib import Path

from testkit.devices import Device, Pair, fails_with, run, wait_for

MIB = 1 << 20
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 0x01, 0x03, 0x08, 0x10
_libc = ctypes.CDLL(None, use_errno=True)


def fallocate(file, mode: int, offset: int, size_bytes: int) -> None:
    if _libc.fallocate64(file.fileno(), mode, ctypes.c_int64(offset), ctypes.c_int64(size_bytes)):
        raise OSError(ctypes.get_errno(), "fallocate failed")


def copy(source, target, size_bytes: int, start: int = 0, offset: int = 0) -> None:
    while copied := os.copy_file_range(source.fileno(), target.fileno(), size_bytes, start, offset):
        size_bytes, start, offset = size_bytes - copied, start + copied, offset + copied


def data_in(path: Path) -> list[tuple[int, int]]:
    ranges, stop = [], 0
    with path.open("rb") as file, fails_with(errno.ENXIO):
        while True:
            start = os.lseek(file.fileno(), stop, os.SEEK_DATA)
            ranges.append((start, stop := os.lseek(file.fileno(), start, os.SEEK_HOLE)))
    return ranges


def test_random_holes_and_copies_give_what_they_give_on_a_local_disk(pair: Pair, tmp_path: Path) -> None:
    for top in (pair.here, tmp_path):
        chance = random.Random(1)
        with (top / "one").open("w+b", 0) as one, (top / "other").open("w+b", 0) as other:
            for _ in range(150):
                (file, source), offset = chance.sample([one, other], 2), chance.randrange(MIB)
                size_bytes = chance.choice([1, 4096, 70_001, 400_000])
                match chance.choice(["write", "write", "copy", "copy", 0, KEEP_SIZE, PUNCH_HOLE, "read"]):
                    case "write":
                        os.pwrite(file.fileno(), chance.randbytes(size_bytes), offset)
                    case "copy":
                        copy(source, file, size_bytes, chance.choice([offset, chance.randrange(MIB)]), offset)
                    case "read":  # What the kernel has cached must go when a range changes.
                        os.pwrite(source.fileno(), os.pread(file.fileno(), 2 * MIB, 0)[offset : offset + 9999], offset)
                    case mode:
                        fallocate(file, mode, offset, size_bytes)
    pair.settle()
    for top in (pair.here, pair.there):
        run("diff", "-r", top, tmp_path)


def test_holes_are_made_and_found_on_every_device(pair: Pair) -> None:
    with (pair.here / "file").open("w+b", 0) as file:
        file.write(b"x" * MIB)
        fallocate(file, PUNCH_HOLE, 100_000, 50_000)
        fallocate(file, ZERO_RANGE | KEEP_SIZE, 900_000, MIB)
        assert os.fstat(file.fileno()).st_size == MIB
        fallocate(file, ZERO_RANGE, 800_000, MIB)
        fallocate(file, KEEP_SIZE, 0, 9 * MIB)
        assert os.lseek(file.fileno(), 0, os.SEEK_END) == 800_000 + MIB
        fallocate(file, 0, 0, 3 * MIB)
        os.pwrite(file.fileno(), b"end", 3 * MIB)
        assert os.lseek(file.fileno(), MIB, os.SEEK_DATA) == 3 * MIB
    pair.settle()
    for path in (pair.here / "file", pair.there / "file"):
        assert data_in(path) == [(0, 100_000), (150_000, 800_000), (3 * MIB, 3 * MIB + 3)]
        assert path.stat().st_blocks == -(-750_003 // 512)


def test_fallocate_refuses_what_cannot_fit_and_changes_nothing(solo: Device, folder: Path) -> None:
    with (folder / "file").open("w+b", 0) as file:
        file.write(b"x" * 8192)
        for mode, size_bytes, code in [
            (0, 1 << 59, errno.ENOSPC),
            (KEEP_SIZE, 1 << 59, errno.ENOSPC),
            (ZERO_RANGE, 1 << 61, errno.EFBIG),
            (COLLAPSE_RANGE, 4096, errno.EOPNOTSUPP),
        ]:
            with fails_with(code):
                fallocate(file, mode, 0, size_bytes)
    assert (folder / "file").read_bytes() == b"x" * 8192
    assert not solo.status().disk_full


def test_what_is_written_through_a_mapping_is_no_hole_even_before_it_is_synced(folder: Path) -> None:
    with (folder / "file").open("w+b", 0) as file:
        file.truncate(4 * MIB)
        with mmap.mmap(file.fileno(), 0) as mapped:
            mapped[MIB : MIB + 5] = b"dirty"
            run("cp", folder / "file", folder / "copy")
    assert (folder / "copy").read_bytes() == bytes(MIB) + b"dirty" + bytes(3 * MIB - 5)


def test_a_copy_of_a_large_sparse_file_keeps_its_holes_also_out_of_a_snapshot(solo: Device, folder: Path) -> None:
    piece = os.urandom(MIB)
    with (folder / "large").open("w+b", 0) as file:
        for place in range(10):
            os.pwrite(file.fileno(), piece, place << 30)
        copy(file, file, MIB, 0, MIB + 1)
    version, ranges = solo.sync(), data_in(folder / "large")
    run("cp", folder / "large", folder / "copy")
    (folder / "large").unlink()
    with (folder / f".snapshots/{version}/large").open("rb") as source, (folder / "back").open("wb") as target:
        copy(source, target, 1 << 40)
    assert len(ranges) == 11
    for name in ("copy", "back"):
        assert data_in(folder / name) == ranges
        with (folder / name).open("rb") as file:
            assert all(os.pread(file.fileno(), MIB, start) == piece for start, _ in ranges)


def test_a_change_of_a_range_brings_back_a_file_that_another_device_deleted(pair: Pair) -> None:
    for name in ("punched", "copied"):
        (pair.here / name).write_bytes(name.encode())
    pair.settle()
    with (pair.here / "punched").open("r+b", 0) as punched, (pair.here / "copied").open("r+b", 0) as copied:
        run("rm", pair.there / "punched", pair.there / "copied")
        wait_for(lambda: not os.listdir(pair.here), "the deletion")
        copy(punched, copied, 2)
        fallocate(punched, PUNCH_HOLE, 1, 2)
    pair.settle()
    assert [(pair.there / name).read_bytes() for name in ("punched", "copied")] == [b"p\0\0ched", b"pupied"]
