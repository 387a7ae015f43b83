"""Sets of paths, in gitignore syntax: those that stay on this device, or that a setting applies to."""

import os
import re
import warnings
from collections.abc import Callable, Sequence

from pathspec import GitIgnoreSpec


class Changing(tuple[str, ...]):
    """Patterns as they were when read, from a source that may be edited since."""

    latest: Callable[[], Sequence[str]]
    """Gives the very same object for as long as nothing has changed."""


class Ignores:
    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self._latest = patterns.latest if isinstance(patterns, Changing) else lambda: patterns
        self._patterns, self._spec = patterns, _compiled(patterns)

    def __bool__(self) -> bool:
        return self._current() is not None

    def match(self, path: bytes, *, is_directory: bool) -> bool:
        return (spec := self._current()) is not None and spec.match_file(os.fsdecode(path) + "/" * is_directory)

    def deciding(self, path: bytes, *, is_directory: bool) -> int | None:
        """The place of the pattern that has the last word on a path, which may be one with a `!`."""
        if (spec := self._current()) is None:
            return None
        index = spec.check_file(os.fsdecode(path) + "/" * is_directory).index
        return None if index is None else [place for place, each in enumerate(self._patterns) if each][index]

    def _current(self) -> GitIgnoreSpec | None:
        if (patterns := self._latest()) is not self._patterns:
            self._patterns, self._spec = patterns, _compiled(patterns)
        return self._spec


def is_remark(line: str) -> bool:
    return not line.strip() or line.startswith("#")


def fault_in(pattern: str) -> str | None:
    """A clause. Git drops such a pattern in silence, and what it was meant for would be shared."""
    if "\0" in pattern or "\n" in pattern or "\r" in pattern:
        return "it has a line break or a NUL; write ? for that character"
    if is_remark(pattern):
        return "it is blank or a comment; write \\# for a name that starts with #"
    if re.match(r"!?\.\.?/", pattern):
        return "no path has ./ or ../ in it; start it with / for the volume's root"
    if re.search(r"\[:[a-z]+:\]", pattern):
        return "named classes are not understood; write a range, as [0-9]"
    try:
        if (spec := _compiled([pattern])) is not None and spec.patterns[0].include is not None:
            return None
    except (ValueError, re.error):
        pass
    if pattern.rstrip().endswith("\\"):
        return "it ends in a backslash; directories are parted by /"
    if "[" in pattern:
        return "its [ is not closed, or its range runs backward; write \\[ for the bracket itself"
    return "it names nothing; write one such as build/ or *.o"


def _compiled(patterns: Sequence[str]) -> GitIgnoreSpec | None:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of `re`, about a set such as [[]
        return GitIgnoreSpec.from_lines(patterns) if patterns else None
