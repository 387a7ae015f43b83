"""`ignore` in the state directory: patterns in gitignore syntax for paths that stay on this device."""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from oceanfs.errors import OceanError, as_sentence
from oceanfs.statedir.directory import write_private
from oceanfs.statedir.edited_text import MAX_FILE_BYTES, BadSetting, read_edited
from oceanfs.volume.ignore import fault_in, is_blank_or_comment, is_in_force, trimmed

log = logging.getLogger(__name__)

FILE_NAME = "ignore"
MAX_PATTERNS = 2000
"""The number is limited because each new name is tried against all of them."""


class IgnoreFile:
    """Edits the ignore file, keeping comments and layout. A change is checked first, and written only by `save`."""

    def __init__(self, state: Path) -> None:
        self.path = state / FILE_NAME
        text = read_edited(self.path)
        self._lines = text.removesuffix("\n").split("\n") if text else []

    def patterns(self) -> dict[int, str]:
        """Returns the valid patterns, by line number."""
        return {line: text for line, text in self._written().items() if fault_in(text) is None}

    def check(self) -> None:
        for count, (line, text) in enumerate(self._written().items()):
            if count >= MAX_PATTERNS:
                raise BadSetting(f"{self.path}, line {line}: There may be {MAX_PATTERNS:,} patterns; remove some.")
            check_pattern(text, f"{self.path}, line {line}: ")

    def add(self, pattern: str) -> bool:
        """Adds a pattern, or returns false if it is in force. One that a later line may undo moves to the end."""
        check_pattern(pattern)
        if is_in_force(pattern, list(self._written().values())):
            return False
        self.remove(pattern)
        if len(self._written()) >= MAX_PATTERNS:
            raise BadSetting(f"There may be {MAX_PATTERNS:,} patterns; remove some from {self.path}.")
        self._lines.append(pattern)
        return True

    def remove(self, pattern: str) -> bool:
        lines, self._lines = self._lines, [each for each in self._lines if trimmed(each) != trimmed(pattern)]
        return lines != self._lines

    def save(self) -> None:
        if len(data := "".join(each + "\n" for each in self._lines).encode()) > MAX_FILE_BYTES:
            raise BadSetting(f"{self.path} may have {MAX_FILE_BYTES:,} bytes; remove some patterns.")
        write_private(self.path, data)

    def _written(self) -> dict[int, str]:
        return {line: trimmed(text) for line, text in enumerate(self._lines, 1) if not is_blank_or_comment(text)}


@contextmanager
def editing(state: Path) -> Iterator[None]:
    """Keeps two commands from losing each other's change. The file itself is replaced, so it cannot hold the lock."""
    with open(os.open(state / f"{FILE_NAME}.lock", os.O_WRONLY | os.O_CREAT, 0o600), "wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def check_pattern(pattern: str, where: str = "") -> None:
    is_text = not any("\ud800" <= each <= "\udfff" for each in pattern)
    if fault := fault_in(pattern) if is_text else "it is not UTF-8; write ? for each such byte":
        raise BadSetting(f"{where}{pattern!r} is not a pattern: {fault}.")


class IgnoreFileFollower:
    """Reads the file again if it has changed. Each new name asks, so an edit holds at once, and idling is free."""

    def __init__(self, state: Path) -> None:
        self._state, self._path = state, os.fsencode(state / FILE_NAME)
        self._patterns, self._seen = tuple[str, ...](), tuple[int, ...]()

    def patterns(self) -> tuple[str, ...]:
        try:
            found = os.stat(self._path)
            seen: tuple[int, ...] = found.st_ino, found.st_size, found.st_ctime_ns
        except OSError:
            seen = ()
        if seen != self._seen:
            self._seen = seen
            self._read()
        return self._patterns

    def _read(self) -> None:
        """Keeps the valid lines even if others are not, since a mistake must not share what those keep here."""
        try:
            file = IgnoreFile(self._state)
            self._patterns = tuple(file.patterns().values())[:MAX_PATTERNS]
            file.check()
        except (OceanError, OSError) as error:
            log.warning("%s", as_sentence(error))
