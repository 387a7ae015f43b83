"""`daemon.log` and its rotation. It is stdout and stderr themselves, so what Python and libfuse print is in it too."""

import logging
import os
import sys
from contextlib import suppress
from pathlib import Path

MAX_LOG_BYTES = 4 << 20
OLD_LOGS = 2
MAX_RECORD_CHARACTERS = 16 << 10

_STDOUT, _STDERR = 1, 2


def is_stderr(path: Path) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(_STDERR))
    except OSError:
        return False


class LogFile(logging.Handler):
    """A rotating handler.

    The standard one would leave the raw descriptors on a file that it renames and then deletes.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path

    def open(self) -> None:
        sys.stderr.flush()
        descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)  # it may name files
        for stream in (_STDOUT, _STDERR):
            os.dup2(descriptor, stream)
        if descriptor > _STDERR:
            os.close(descriptor)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = self.format(record)
        except Exception:
            self.handleError(record)
            return
        if len(text) > MAX_RECORD_CHARACTERS:  # a traceback's end matters as much as its start
            text = f"{text[: MAX_RECORD_CHARACTERS // 2]} [...] {text[-MAX_RECORD_CHARACTERS // 2 :]}"
        if not text.isprintable():  # Other people choose names, and the log is read on a terminal.
            text = "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text)
        line = text.encode(errors="backslashreplace") + b"\n"
        self.make_room(len(line))
        with suppress(OSError):  # the disk is full, and there is nowhere to say so
            os.write(_STDERR, line)

    def make_room(self, size_bytes: int = 0) -> None:
        """Rotates the log if it is full. The watchdog calls this too, for what was printed and not logged."""
        self.acquire()
        try:
            if not is_stderr(self._path):  # someone has moved or deleted it
                with suppress(OSError):
                    self.open()
            if os.fstat(_STDERR).st_size + size_bytes > MAX_LOG_BYTES:
                self._rotate()
        finally:
            self.release()

    def _rotate(self) -> None:
        names = [self._path, *(Path(f"{self._path}.{age}") for age in range(1, OLD_LOGS + 1))]
        try:
            for age in reversed(range(OLD_LOGS)):
                with suppress(FileNotFoundError):
                    names[age].replace(names[age + 1])
            self.open()
        except OSError:  # no new file can be made, and the bound matters more than the old lines
            with suppress(OSError):
                os.ftruncate(_STDERR, 0)
