"""Everyday work in one directory. Each step uses what those before it left, and checks what it reads."""

import io
import os
import random
import sqlite3
import sysconfig
import tarfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.speed.steps import MIB, PATIENCE_S
from testkit.devices import run

LARGE_MIB, SOURCE_FILES, RANDOM_READS, TRANSACTIONS = 256, 1500, 2000, 200
PAGE_BYTES, ROW_BYTES = 4096, 500
SALTED_BYTES = 8 << 10
"""Less than the smallest chunk but a file's last."""


@dataclass(frozen=True, slots=True)
class Step:
    """One timed workload."""

    label: str
    run: Callable[[Path], None]
    writes: bool = False
    is_cold: bool = False
    is_mostly_syncs: bool = False


class Workloads:
    """The workloads in order, with the data that they write and expect to read."""

    def __init__(self, bench: Bench) -> None:
        self._large_mib, self._reads = bench.scaled(LARGE_MIB), bench.scaled(RANDOM_READS)
        self._transactions = bench.scaled(TRANSACTIONS)
        self._originals, self._tarball = _python_sources(bench.scaled(SOURCE_FILES)), bench.directory / "sources.tar"
        self.renew()
        self.steps = [
            Step(f"Write {self._large_mib} MiB and `fsync`", self.write_large, writes=True),
            Step("Read it, cold", self.read_large, is_cold=True),
            Step(f"{self._reads:,} random reads of 4 KiB, cold", self.read_pages, is_cold=True),
            Step(f"Untar {len(self._sources):,} source files", self.untar, writes=True),
            Step("`stat` them", self.stat_sources),
            Step("Read them, cold", self.read_sources, is_cold=True),
            Step("`git add` and `git commit` them", self.commit, writes=True),
            Step(f"{self._transactions} SQLite commits", self.insert_rows, writes=True, is_mostly_syncs=True),
            Step("`rm -r` the tree", self.remove_sources, writes=True),
        ]

    def renew(self) -> None:
        """Or OceanFS, which keeps history and deduplicates, would neither store nor send these a second time."""
        self._large, remark = os.urandom(self._large_mib * MIB), f"# {os.urandom(4).hex()}\n".encode()
        self._sources = {name: _salted(text, remark) for name, text in self._originals.items()}
        with self._tarball.open("wb") as file:
            with tarfile.open(fileobj=file, mode="w") as tarball:
                for name, text in self._sources.items():
                    member = tarfile.TarInfo(name)
                    member.size, member.mtime = len(text), 10**9
                    tarball.addfile(member, io.BytesIO(text))
            file.flush()
            os.fsync(file)  # or a timed step would share the disk with it

    def write_large(self, place: Path) -> None:
        with (place / "large").open("wb", buffering=0) as file:
            for start in range(0, len(self._large), MIB):
                assert file.write(memoryview(self._large)[start : start + MIB]) == MIB
            os.fsync(file)

    def read_large(self, place: Path) -> None:
        self._compare(place, range(0, len(self._large), MIB), MIB)

    def read_pages(self, place: Path) -> None:
        starts = random.Random(0).choices(range(0, len(self._large), PAGE_BYTES), k=self._reads)
        self._compare(place, starts, PAGE_BYTES)

    def untar(self, place: Path) -> None:
        (top := place / "sources").mkdir()
        run("tar", "--extract", "--file", self._tarball, "--directory", top, timeout=PATIENCE_S)
        directory = os.open(top, os.O_DIRECTORY)
        os.fsync(directory)
        os.close(directory)

    def stat_sources(self, place: Path) -> None:
        assert sum(os.lstat(path).st_size for path in _files_in(place / "sources")) == sum(
            len(text) for text in self._sources.values()
        )

    def read_sources(self, place: Path) -> None:
        for name, text in self._sources.items():
            assert (place / "sources" / name).read_bytes() == text, name

    def commit(self, place: Path) -> None:
        settings = "-c", "user.name=bench", "-c", "user.email=bench@example.org", "-c", "gc.auto=0"
        for command in ("init --initial-branch main", "add .", "commit --message sources --quiet"):
            run("git", *settings, *command.split(), cwd=place / "sources", timeout=PATIENCE_S)

    def insert_rows(self, place: Path) -> None:
        with closing(sqlite3.connect(place / "rows.sqlite")) as database:
            database.execute("CREATE TABLE rows (id INTEGER PRIMARY KEY, value BLOB)")
            for _ in range(self._transactions):
                database.execute("INSERT INTO rows (value) VALUES (?)", [os.urandom(ROW_BYTES)])
                database.commit()
            assert database.execute("SELECT count(*) FROM rows").fetchone()[0] == self._transactions

    def remove_sources(self, place: Path) -> None:
        run("rm", "-r", place / "sources", timeout=PATIENCE_S)

    def _compare(self, place: Path, starts: range | list[int], size_bytes: int) -> None:
        with (place / "large").open("rb", buffering=0) as file:
            for start in starts:
                assert os.pread(file.fileno(), size_bytes, start) == self._large[start : start + size_bytes], start


def forget_pages(place: Path) -> None:
    """Of these files only. The kernel keeps dirty pages, so they are written first."""
    for path in _files_in(place):
        with open(path, "rb", buffering=0) as file:
            os.fdatasync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _salted(text: bytes, remark: bytes) -> bytes:
    return b"".join(text[start : start + SALTED_BYTES] + remark for start in range(0, len(text), SALTED_BYTES))


def _files_in(top: Path) -> list[str]:
    return [f"{directory}/{name}" for directory, _, names in os.walk(top) for name in names]


def _python_sources(count: int) -> dict[str, bytes]:
    """The standard library's. Debian's has no tests and so too few, and installed packages make up the rest."""
    sources: dict[str, bytes] = {}
    for library in (Path(sysconfig.get_path(kind)) for kind in ("stdlib", "purelib")):
        found = sorted(path.relative_to(library) for path in library.rglob("*.py"))
        own = [path for path in found if path.parts[0] != "site-packages" and str(path) not in sources]
        sources |= {str(path): (library / path).read_bytes() for path in own[: count - len(sources)]}
    return sources
