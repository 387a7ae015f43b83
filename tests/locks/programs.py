"""Other processes for tests of locks, and the calls that they and the tests make."""

import fcntl
import os
import struct
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from testkit.devices import wait_for

READ, WRITE, UNLOCK = fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK
_FLOCK = struct.Struct("hhqqi4x")
_OPERATIONS = {READ: fcntl.LOCK_SH, WRITE: fcntl.LOCK_EX, UNLOCK: fcntl.LOCK_UN}
KINDS = ("flock", "posix", "ofd")


def lock(kind: str, file: int, mode: int = WRITE, start: int = 0, size: int = 0, *, waits: bool = False) -> bool:
    """Returns whether it was granted."""
    commands = (fcntl.F_OFD_SETLK, fcntl.F_OFD_SETLKW) if kind == "ofd" else (fcntl.F_SETLK, fcntl.F_SETLKW)
    try:
        if kind == "flock":
            fcntl.flock(file, _OPERATIONS[mode] | (0 if waits else fcntl.LOCK_NB))
        else:
            fcntl.fcntl(file, commands[waits], _FLOCK.pack(mode, os.SEEK_SET, start, size, 0))
    except BlockingIOError:
        return False
    return True


def obstacle(file: int, mode: int = WRITE, start: int = 0, size: int = 0) -> tuple[int, int, int, int] | None:
    """Returns the mode, start, size and pid that F_GETLK gives."""
    found, _, *rest = _FLOCK.unpack(fcntl.fcntl(file, fcntl.F_GETLK, _FLOCK.pack(mode, os.SEEK_SET, start, size, 0)))
    return None if found == UNLOCK else (found, *rest)


@contextmanager
def opened(path: Path, flags: int = os.O_RDWR | os.O_CREAT) -> Iterator[int]:
    file = os.open(path, flags)
    try:
        yield file
    finally:
        os.close(file)


class Program:
    """A Python process that evaluates what it is sent. It has this module's names, and an error gives its errno."""

    def __init__(self, directory: Path) -> None:
        script = f"exec(open({__file__!r}).read().replace('from testkit', '#')); serve()"
        self.process = subprocess.Popen(
            [sys.executable, "-Sc", script], cwd=directory, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def __call__(self, expression: str) -> Any:
        self.begin(expression)
        return self.result()

    def begin(self, expression: str) -> None:
        print(expression, file=self.process.stdin, flush=True)

    def result(self) -> Any:
        return eval(self.process.stdout.readline())

    def wait_in(self, expression: str) -> None:
        """Begins a call, and returns once it is waiting for the mount."""
        self("None")
        self.begin(expression)
        until_waiting(self.process.pid)

    def close(self) -> None:
        self.process.kill()
        self.process.communicate()


def until_waiting(pid: int) -> None:
    wait_for(lambda: "request" in Path(f"/proc/{pid}/wchan").read_text(), "a call to block")


def serve() -> None:
    for line in sys.stdin:
        try:
            print(repr(eval(line, globals())), flush=True)
        except OSError as error:
            print(error.errno, flush=True)
