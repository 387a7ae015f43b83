"""Sets of paths, in gitignore syntax: those that stay on this device, or that a setting applies to."""

import os
import re
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

from pathspec.patterns.gitignore.spec import GitIgnoreSpecPattern

REMEMBERED_DIRECTORIES = 1024
_END = "/\0"
"""Ends both pattern and path. Otherwise pathspec's patterns also match all that is below what they name."""


class Changing(tuple[str, ...]):
    """Patterns as they were when read, from a source that may be edited since."""

    latest: Callable[[], Sequence[str]]
    """Gives the very same object for as long as nothing has changed."""


class _Rule(NamedTuple):
    place: int
    excludes: bool
    is_for_directories: bool
    regex: re.Pattern[str]


class Ignores:
    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self._latest = patterns.latest if isinstance(patterns, Changing) else lambda: patterns
        self._take(patterns)

    def __bool__(self) -> bool:
        if (patterns := self._latest()) is not self._patterns:
            self._take(patterns)
        return bool(self._rules)

    def match(self, path: bytes, *, is_directory: bool) -> bool:
        return (rule := self._deciding(path, is_directory)) is not None and rule.excludes

    def deciding(self, path: bytes, *, is_directory: bool) -> int | None:
        """The place of the pattern that has the last word on a path, which may be one with a `!`."""
        return None if (rule := self._deciding(path, is_directory)) is None else rule.place

    def _take(self, patterns: Sequence[str]) -> None:
        rules = [rule for place, pattern in enumerate(patterns) if (rule := _rule(place, pattern))]
        self._patterns, self._rules = patterns, rules[::-1]
        self._on_directory = lru_cache(REMEMBERED_DIRECTORIES)(partial(_last_match, self._rules, True))

    def _deciding(self, path: bytes, is_directory: bool) -> _Rule | None:
        """As git does: each name is judged by itself, from the top, and nothing below an excluded one is let back."""
        if not self:
            return None
        text, end = os.fsdecode(path), 0
        while end := text.find("/", end) + 1:
            if (rule := self._on_directory(text[: end - 1])) is not None and rule.excludes:
                return rule
        return _last_match(self._rules, is_directory, text)


def _last_match(rules: list[_Rule], is_directory: bool, path: str) -> _Rule | None:
    ended, fitting = path + _END, (rule for rule in rules if is_directory or not rule.is_for_directories)
    return next((rule for rule in fitting if rule.regex.match(ended)), None)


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
        if _rule(0, pattern) is not None:
            return None
    except (ValueError, re.error):
        pass
    if pattern.rstrip().endswith("\\"):
        return "it ends in a backslash; directories are parted by /"
    if "[" in pattern:
        return "its [ is not closed, or its range runs backward; write \\[ for the bracket itself"
    return "it names nothing; write one such as build/ or *.o"


def _rule(place: int, pattern: str) -> _Rule | None:
    """Raises ValueError or `re.error` for some patterns that make no sense, and gives None for others."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of `re`, about a set such as [[]
        if GitIgnoreSpecPattern(pattern).include is None:
            return None
        glob = (pattern if pattern.endswith("\\ ") else pattern.rstrip()).removeprefix("!")
        bare = glob.removesuffix("/")
        rooted = "/" + bare.removeprefix("/") if "/" in bare else "/**/" + bare
        regex, _ = GitIgnoreSpecPattern.pattern_to_regex(rooted + "/*" * rooted.endswith("/**") + _END)
        if regex is None:
            return None
        return _Rule(place, not pattern.startswith("!"), bare != glob, re.compile(regex, re.DOTALL))
