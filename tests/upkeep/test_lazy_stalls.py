"""A lazy device whose only peer is frozen: a program that is waiting to read a file does not hold up its writers."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest

from testkit.devices import PATIENCE_S, Fleet, settle, wait_for
from tests.tree.planting import paused

DATA = os.urandom(300_000)
READ = "import sys; f = open(sys.argv[1], 'rb', 0); f.seek(int(sys.argv[2])); sys.stdout.buffer.write(f.read(99))"
MAP = "import mmap, os, sys; sys.stdout.buffer.write(mmap.mmap(os.open(sys.argv[1], 0), 0, access=1)[:99])"


@pytest.fixture(scope="module")
def devices(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("lazy-stalls"))) as fleet:
        fleet.lazy(fleet.founder().mount(), "lee")
        yield fleet


@pytest.fixture
def path(devices: Fleet, tmp_path: Path) -> Iterator[Path]:
    """A file of which the lazy device holds nothing."""
    ann, lee = devices.devices
    with devices.watched():
        (ann.root / tmp_path.name).write_bytes(DATA)
        settle(ann, lee)
        lee.client.evict("")
        yield lee.root / tmp_path.name
        settle(ann, lee)


def stalled_reader(script: str, path: Path, offset: int = 0) -> subprocess.Popen[bytes]:
    reader = subprocess.Popen([sys.executable, "-c", script, path, str(offset)], stdout=subprocess.PIPE)
    wait_for(lambda: "folio_wait" in (at := Path(f"/proc/{reader.pid}/wchan").read_text()) or "page" in at, "a stall")
    return reader


def patch(path: Path, offset: int) -> None:
    for _ in range(2):  # the second open finds that the file has changed, and drops its pages
        with path.open("r+b", buffering=0) as file:
            file.seek(offset)
            file.write(b"new")


def append(path: Path) -> None:
    for _ in range(2):
        with path.open("ab") as file:
            file.write(b"new")


WRITES = {
    "the page that is read": (0, lambda path: patch(path, 200), DATA[:200] + b"new" + DATA[203:]),
    "a page that is read ahead": (0, lambda path: patch(path, 9000), DATA[:9000] + b"new" + DATA[9003:]),
    "far away": (0, lambda path: patch(path, 290_000), DATA[:290_000] + b"new" + DATA[290_003:]),
    "an append": (len(DATA) - 99, append, DATA + b"newnew"),
    "a truncation": (0, lambda path: os.truncate(path, 200), DATA[:200]),
    "a rewrite": (0, lambda path: path.write_bytes(DATA[:99]), DATA[:99]),
}


@pytest.mark.parametrize("case", WRITES)
def test_a_write_does_not_wait_for_a_reader_and_the_reader_still_gets_its_bytes(
    devices: Fleet, path: Path, case: str
) -> None:
    (ann, lee), (offset, write, expected) = devices.devices, WRITES[case]
    with paused(ann):
        reader = stalled_reader(READ, path, offset)
        write(path)
        assert "ann" in lee.connected(), "the write lasted until the peer was given up"
    read = reader.communicate(timeout=PATIENCE_S)[0]
    assert reader.returncode == 0
    assert read == expected[offset : offset + 99] or (case, read) == ("a rewrite", b"")
    settle(ann, lee)
    assert path.read_bytes() == (ann.root / path.name).read_bytes() == expected


def test_a_program_that_has_mapped_the_file_is_not_ended_for_a_write(devices: Fleet, path: Path) -> None:
    ann, lee = devices.devices
    with paused(ann), path.open("r+b", buffering=0) as file:
        reader = stalled_reader(MAP, path)
        os.pwrite(file.fileno(), b"new", 9000)
        with pytest.raises(subprocess.TimeoutExpired):
            reader.wait(1.5)
        assert "ann" in lee.connected()
    assert (reader.communicate(timeout=PATIENCE_S)[0], reader.returncode) == (DATA[:99], 0)
