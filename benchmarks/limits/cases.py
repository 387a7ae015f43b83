"""One class for each limit: how to fill a volume up to it, and how to read all of it back."""

import os
import shutil
import subprocess
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from random import Random
from typing import ClassVar

from blake3 import blake3

from benchmarks.limits.history import write_versions
from benchmarks.limits.meters import Meter
from oceanfs.statedir.directory import StateDirectory
from testkit.devices import Device, Fleet, settle, wait_for

PAGE_BYTES = 4096
MIB = 1 << 20
PATIENCE_S = 600


@dataclass(frozen=True, slots=True)
class FileOffset:
    """A file of the volume, and an offset in it."""

    path: Path
    offset: int = 0


def noise(seed: int, size_bytes: int) -> bytes:
    """Incompressible, different for each seed, and quick to make again for a comparison."""
    return blake3(seed.to_bytes(8)).digest(size_bytes)


class Case(ABC):
    """One volume of one size. All that it holds is under `top`."""

    limit: ClassVar[int]
    unit: ClassVar[str]
    step: ClassVar[int] = 1
    """Every size is a multiple of this."""
    has_content: ClassVar[bool] = True

    def __init__(self, fleet: Fleet, device: Device, size: int) -> None:
        self.fleet, self.device, self.size = fleet, device, size
        self.meter, self.top = Meter(device), device.root / "top"
        self.looked_up: set[Path] = set()

    @abstractmethod
    def fill(self) -> None:
        """Leaves the device mounted, with everything committed."""

    @abstractmethod
    def walk(self) -> None:
        """Reads everything, and fails unless it is what `fill` wrote."""

    @abstractmethod
    def some_place(self, random: Random) -> FileOffset: ...

    def extra_operations(self, random: Random) -> None:  # noqa: B027
        """Times one of each operation that only this case has."""

    def extra_phases(self) -> None:  # noqa: B027
        """Runs the long jobs that only this case has."""

    def remove(self) -> None:
        with self.meter.phase("rm -r"):
            subprocess.run(["rm", "-r", self.top], check=True)
            self.device.sync()
        assert not list(self.device.root.iterdir())

    def _check_file_count(self, label: str, top: Path) -> None:
        """Asks for each size, so that `find` has to stat every file."""
        with self.meter.phase(label):
            sizes = subprocess.check_output(["find", top, "-type", "f", "-printf", r"%s\n"])
        assert sizes.count(b"\n") == self.size


class ManyFiles(Case):
    """A volume of many files, a hundred to a directory, each too long to be kept in its inode."""

    limit, unit, step = 1_000_000, "files", 100
    BATCH_FILES, FILE_BYTES = 10_000, 200
    MAX_REMOVED_BATCHES = 30
    """Removing a million files would take longer than all the rest of the run."""

    def fill(self) -> None:
        self.device.mount()
        self.top.mkdir()
        source = self.device.home / "source"
        with self.meter.phase("fill, by import"):
            for first in range(0, self.size, self.BATCH_FILES):
                self._prepare(source, range(first, min(first + self.BATCH_FILES, self.size)))
                self.device.client.import_tree(source, f"{self.top.name}/{first // self.BATCH_FILES}")
            self.device.sync()
        shutil.rmtree(source)

    def walk(self) -> None:
        self._check_file_count("find, with stat", self.top)
        for number in range(0, self.size, 997):
            assert self._path(number).read_bytes() == noise(number, self.FILE_BYTES)

    def some_place(self, random: Random) -> FileOffset:
        return FileOffset(self._path(random.randrange(self.size)))

    def extra_phases(self) -> None:
        """Each on a new daemon, so that one's memory is not counted against the next."""
        version = self.device.sync()
        with self.meter.phase("diff from version 0"):
            assert len(self.device.client.diff("0")) > self.size
        self.device.restart()
        self._check_file_count("find, under .snapshots", self.top / ".snapshots" / str(version))
        self.device.restart()

    def remove(self) -> None:
        batches = sorted(self.top.iterdir())
        with self.meter.phase(f"rm -r of up to {self.MAX_REMOVED_BATCHES * self.BATCH_FILES:,} files"):
            subprocess.run(["rm", "-r", *batches[: self.MAX_REMOVED_BATCHES]], check=True)
            self.device.sync()
        assert sorted(self.top.iterdir()) == batches[self.MAX_REMOVED_BATCHES :]

    def _prepare(self, source: Path, numbers: range) -> None:
        """Overwrites the last batch in place, which costs the host far less than new files."""
        if len(numbers) < self.BATCH_FILES:
            shutil.rmtree(source, ignore_errors=True)
        for number in numbers:
            if number % self.step == 0:
                os.makedirs(os.path.dirname(f"{source}/{self._in_batch(number)}"), exist_ok=True)
            descriptor = os.open(f"{source}/{self._in_batch(number)}", os.O_WRONLY | os.O_CREAT, 0o644)
            os.write(descriptor, noise(number, self.FILE_BYTES))
            os.close(descriptor)

    def _in_batch(self, number: int) -> str:
        return f"{number % self.BATCH_FILES // self.step}/file-{number % self.step}.txt"

    def _path(self, number: int) -> Path:
        return self.top / str(number // self.BATCH_FILES) / self._in_batch(number)


class WideDirectory(Case):
    """A volume with one directory of many empty files, made in no order of name."""

    limit, unit = 100_000, "entries in one directory"
    has_content = False

    def fill(self) -> None:
        self.device.mount()
        self.top.mkdir()
        with self.meter.phase("fill, through the mount"):
            for number in range(self.size):
                os.mknod(self._path(number))
            self.device.sync()

    def walk(self) -> None:
        self._check_file_count("find, with stat", self.top)

    def some_place(self, random: Random) -> FileOffset:
        return FileOffset(self._path(random.randrange(self.size)))

    def extra_phases(self) -> None:
        """Renames the directory while a second device, which holds all of it, has it mounted."""
        peer = self.fleet.invited(self.device, f"{self.device.name}-peer", voter=False).mount()
        wait_for(lambda: self._holds_all(peer), "the new device to fill", PATIENCE_S)
        self._rename("rename", peer)
        assert len(os.listdir(peer.root / self.top.name)) == self.size
        self._rename("rename, once the peer has listed it", peer)
        peer.stop()

    def _rename(self, label: str, peer: Device) -> None:
        """Timed until both devices show it."""
        renamed, before = self.top.with_name(self.top.name + "-renamed"), self._traffic_at_rest_bytes()
        assert (peer.root / self.top.name).is_dir()
        with self.meter.phase(label):
            self.top = self.top.rename(renamed)
            settle(self.device, peer)
            assert os.listdir(peer.root) == [renamed.name]
        self.meter.readings.traffic_bytes[label] = self._traffic_at_rest_bytes() - before

    def _holds_all(self, peer: Device) -> bool:
        time.sleep(0.1)
        return peer.status().copies == 2

    def _traffic_at_rest_bytes(self) -> int:
        """Waits for a quiet half second, since a device fetches old versions in the background."""
        previous, total = -1, 0
        while total != previous:
            time.sleep(0.5)
            status = self.device.status()
            previous, total = total, status.bytes_sent + status.bytes_received
        return total

    def _path(self, number: int) -> Path:
        return self.top / f"{noise(number, 8).hex()}.txt"


class LargeFile(Case):
    """A volume with one large file."""

    limit, unit, step = 10 << 30, "bytes in one file", MIB

    def fill(self) -> None:
        self.device.mount()
        self.top.mkdir()
        with self.meter.phase("fill, through the mount"):
            with (self.top / "file").open("wb") as file:
                for offset in range(0, self.size, MIB):
                    file.write(noise(offset, MIB))
            self.device.sync()

    def walk(self) -> None:
        with self.meter.phase("read and compare"), (self.top / "file").open("rb") as file:
            for offset in range(0, self.size, MIB):
                assert file.read(MIB) == noise(offset, MIB), f"the file differs after byte {offset}"
            assert not file.read(1)

    def some_place(self, random: Random) -> FileOffset:
        return FileOffset(self.top / "file", random.randrange(0, self.size, PAGE_BYTES))


class SparseFile(Case):
    """A volume with one file that has a page of data in every 64 MiB."""

    limit, unit, step = 1 << 40, "bytes in one sparse file", 64 * MIB

    def fill(self) -> None:
        self.device.mount()
        self.top.mkdir()
        with self.meter.phase("fill, through the mount"):
            with (self.top / "file").open("wb") as file:
                file.truncate(self.size)
                for offset in range(0, self.size, self.step):
                    os.pwrite(file.fileno(), noise(offset, PAGE_BYTES), offset)
            self.device.sync()

    def walk(self) -> None:
        """Reads each page of data, and a page of the hole after it."""
        with self.meter.phase("read and compare"), (self.top / "file").open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
            for offset in range(0, self.size, self.step):
                assert os.pread(file.fileno(), 2 * PAGE_BYTES, offset) == noise(offset, PAGE_BYTES) + bytes(PAGE_BYTES)
            status = os.fstat(file.fileno())
        assert (status.st_size, status.st_blocks * 512) == (self.size, self.size // self.step * PAGE_BYTES)

    def some_place(self, random: Random) -> FileOffset:
        return FileOffset(self.top / "file", random.randrange(0, self.size, self.step))


class ManyVersions(Case):
    """A volume with a long history."""

    limit, unit = 100_000, "versions"
    NAMES = tuple(f"file-{number}.txt" for number in range(100))
    MAX_LOGGED = 10_000

    def fill(self) -> None:
        started_s = time.time()
        with self.meter.phase("fill, in this process", os.getpid()):
            write_versions(StateDirectory(self.device.state), self.top.name, self.NAMES, self.size)
        self._span_s = started_s, time.time()
        self.device.mount()

    def walk(self) -> None:
        with self.meter.phase(f"log of up to {self.MAX_LOGGED:,} versions"):
            numbers = [entry.version for entry in islice(self.device.client.log(), self.MAX_LOGGED)]
        assert numbers == list(range(self.size, -1, -1))[: self.MAX_LOGGED]

    def some_place(self, random: Random) -> FileOffset:
        return FileOffset(self.top / random.choice(self.NAMES))

    def extra_operations(self, random: Random) -> None:
        past, number = self.device.root / ".snapshots", random.randint(1, self.size)
        with self.meter.operation(".snapshots, by number"):
            (past / str(number)).stat()
        assert (past / str(number) / self.top.name / self.NAMES[number % len(self.NAMES)]).read_text() == f"{number}\n"
        moment = datetime.fromtimestamp(random.uniform(*self._span_s)).astimezone()
        with self.meter.operation(".snapshots, by time"):
            (past / f"@{moment.isoformat()}").stat()


CASES: dict[str, type[Case]] = {
    "files": ManyFiles,
    "directory": WideDirectory,
    "large": LargeFile,
    "sparse": SparseFile,
    "versions": ManyVersions,
}
