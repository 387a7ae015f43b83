"""Finds out what is still to be taken in, and how much room that needs. It reads no file's data."""

import os
import stat
import time
from collections.abc import Callable, Container, Generator, Iterator
from contextlib import closing

import trio

from oceanfs.commands.adoption.receipts import Receipt, Source, stamp_of
from oceanfs.commands.long_paths import shortened
from oceanfs.volume.companions import SUFFIXES

STEP_S = 0.1
ENTRY_BYTES = 512
"""An entry costs about this much in the volume's tree, with its receipt."""

Work = Generator[int, None, None]
"""Blocking work, which often yields how much more of it is done."""


async def in_thread(work: Work, note_done: Callable[[int], object]) -> None:
    """Runs the work a short step at a time, so that it can be cancelled."""

    def step() -> int | None:
        done, deadline_s = None, time.monotonic() + STEP_S
        for amount in work:
            done = (done or 0) + amount
            if time.monotonic() > deadline_s:
                break
        return done

    with closing(work):
        while (done := await trio.to_thread.run_sync(step)) is not None:
            note_done(done)


def walk(top: bytes, avoid: Container[bytes]) -> Iterator[tuple[bytes, os.stat_result | None]]:
    """Yields each path in order of name, a directory after what is in it. What it cannot look into has no status."""
    stack: list[tuple[bytes, os.stat_result | None]] = [(top, None)]
    while stack:
        path, status = stack.pop()
        if status is None and path not in avoid:
            try:
                with shortened(path) as short:
                    if stat.S_ISDIR((status := os.lstat(short)).st_mode):
                        names = sorted(os.listdir(short), reverse=True)
                        stack += [(path, status), *((os.path.join(path, name), None) for name in names)]
                        continue
            except OSError:
                status = None
        yield path, status


def database_of(path: bytes) -> bytes:
    """Returns the path of the database whose log or journal this may be, and otherwise the same path."""
    return next((path.removesuffix(suffix) for suffix in SUFFIXES if path.endswith(suffix)), path)


def stored_bytes(status: os.stat_result) -> int:
    return min(status.st_size, 512 * status.st_blocks) if stat.S_ISREG(status.st_mode) else 0


class Survey:
    """What the sources hold, compared with the receipts."""

    def __init__(self, receipts: dict[bytes, Receipt], avoid: Container[bytes]) -> None:
        self._receipts, self._avoid = receipts, avoid
        self.done: set[bytes] = set()
        """The paths that the volume holds as they are, with all that is below them."""
        self.linked: dict[tuple[int, int], int] = {}
        """The volume's inode for each of those that has several names."""
        self.waiting: dict[tuple[int, int], tuple[bytes, int, int]] = {}
        """The path, size and stored size of each other file, once for all its names."""
        self.new_keys: set[bytes] = set()
        self.keys: set[bytes] = set()
        self.fingerprint = 0
        """Differs between two surveys if what is not done differs."""
        self.total_bytes = 0

    @property
    def waiting_bytes(self) -> int:
        return sum(stored for _, _, stored in self.waiting.values())

    def run(self, sources: list[Source]) -> Work:
        for source in sources:
            unfinished: set[bytes] = set()
            for path, status in walk(source.top, self._avoid):
                is_done = status is not None and self._note(source, path, status)
                if is_done and path not in unfinished and database_of(path) not in unfinished:
                    self.done.add(path)
                else:
                    unfinished.update((os.path.dirname(path), main := database_of(path)))
                    self.done.difference_update(main + suffix for suffix in (b"", *SUFFIXES))  # They go in together.
                    self.fingerprint ^= hash((path, status and (status.st_ctime_ns, status.st_size)))
                yield 1

    def _note(self, source: Source, path: bytes, status: os.stat_result) -> bool:
        """Returns whether the volume has this as it is now."""
        self.keys.add(key := source.key_of(path, status))
        self.total_bytes += stored_bytes(status)
        receipt, identity = self._receipts.get(key), (status.st_dev, status.st_ino)
        if stat.S_ISDIR(status.st_mode) and source.held_in_boot is not None:
            return True
        if receipt is None:
            self.new_keys.add(key)
        elif receipt.stamp == stamp_of(status):
            if status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode):
                self.linked[identity] = receipt.ino
            return True
        self.waiting[identity] = source.inner_path(path), status.st_size, stored_bytes(status)
        return False
