"""Real filesystems in image files, and one directory as several hosts would see it."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from testkit.devices import run
from tests.conftest import unavailable

MIB = 1 << 20
_SIZES_MIB = {"ext3": 64, "ext4": 64, "xfs": 300, "btrfs": 128}


def program(name: str) -> str:
    if (found := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")) is None:
        unavailable(f"This needs {name}.")
    return found


@contextmanager
def image_mounted(directory: Path, kind: str, *options: str) -> Iterator[Path]:
    """Yields the root of a new, small filesystem. The test is skipped if the kernel cannot mount it."""
    image, root = directory / f"{kind}.img", directory / kind
    root.mkdir()
    with image.open("wb") as file:
        file.truncate(_SIZES_MIB[kind] * MIB)
    run(program(f"mkfs.{kind}"), "-q", image)
    if (tried := run("mount", "-t", kind, "-o", ",".join(("loop", *options)), image, root, code=None)).returncode:
        pytest.skip(f"This kernel cannot mount an image of {kind}: {tried.stderr}")
    try:
        yield root
    finally:
        run("umount", "--lazy", root)
        image.unlink()


@contextmanager
def as_another_host(shared: Path, view: Path, *, forwards_locks: bool) -> Iterator[Path]:
    """Mounts a directory again through FUSE. As on NFS, a lock on a directory then holds only within that mount."""
    view.mkdir()
    forwarding = ("--multithreaded", "--enable-lock-forwarding") if forwards_locks else ()
    run(program("bindfs"), *forwarding, shared, view)
    try:
        yield view
    finally:
        run("fusermount3", "-uz", view)


def fill_disk(directory: Path) -> Path:
    """Takes all the space that is left, as another program might. Returns the directory with what it made."""
    (filler := directory / "filler").mkdir(exist_ok=True)
    with (filler / "large").open("ab", buffering=0) as file:
        for piece_bytes in (MIB, 4096):
            with suppress(OSError):
                while True:
                    file.write(bytes(piece_bytes))
            with suppress(OSError):
                os.fsync(file.fileno())
    return filler
