"""Matches paths against patterns in gitignore syntax: those that stay on this device, or that a setting applies to."""

import codecs
import os
import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

from oceanfs.volume.wildmatch import BadGlob, translate

REMEMBERED_DIRECTORIES = 1024
BACKWARD_RANGE = "a range in it runs backward; write the lower end first, as [a-z]"


class Rule(NamedTuple):
    """One pattern, compiled."""

    place: int
    """The pattern's index in its list."""
    pattern: str
    excludes: bool
    is_for_directories: bool
    is_anchored: bool
    """Whether it is matched against the whole path, rather than the last name."""
    regex: re.Pattern[bytes]


class Ignores:
    """A list of patterns: the `fixed` ones, and then those that `edited` gives whenever a path is matched."""

    def __init__(self, fixed: Sequence[str] = (), edited: Callable[[], Sequence[str]] = tuple) -> None:
        """`edited` must return the very same object for as long as its patterns have not changed."""
        self._fixed, self._edited = fixed, edited
        self._compile(edited())

    def __bool__(self) -> bool:
        if (edited := self._edited()) is not self._compiled:
            self._compile(edited)
        return bool(self._rules)

    def match(self, path: bytes, *, is_directory: bool) -> bool:
        return (rule := self.deciding(path, is_directory=is_directory)) is not None and rule.excludes

    def last_match(self, path: bytes, *, is_directory: bool) -> Rule | None:
        """Returns the last pattern that matches the path itself, whatever matches the directories above it."""
        return self._on_directory(path) if is_directory else _last_match(self._rules, False, path)

    def _compile(self, edited: Sequence[str]) -> None:
        rules = [rule for place, pattern in enumerate((*self._fixed, *edited)) if (rule := _rule(place, pattern))]
        self._compiled, self._rules = edited, rules[::-1]
        self._on_directory = lru_cache(REMEMBERED_DIRECTORIES)(partial(_last_match, self._rules, True))

    def deciding(self, path: bytes, *, is_directory: bool) -> Rule | None:
        """Returns the pattern that decides, which may have a `!`. As in git, a directory excludes all below it."""
        if not self:
            return None
        end = 0
        while end := path.find(b"/", end) + 1:
            if (rule := self._on_directory(path[: end - 1])) is not None and rule.excludes:
                return rule
        return self.last_match(path, is_directory=is_directory)


@lru_cache(8)
def patterns_of(setting: tuple[str, ...]) -> Ignores:
    """Compiles a setting of the volume. It is cached, since a setting is read far more often than it changes."""
    return Ignores(setting)


def _last_match(rules: list[Rule], is_directory: bool, path: bytes) -> Rule | None:
    name = path.rpartition(b"/")[2]
    for rule in rules:
        if (is_directory or not rule.is_for_directories) and rule.regex.match(path if rule.is_anchored else name):
            return rule
    return None


def lines_of(gitignore: bytes) -> list[str]:
    """Splits a `.gitignore` into lines as git does."""
    lines = gitignore.removeprefix(codecs.BOM_UTF8).split(b"\n")
    return [os.fsdecode(line.removesuffix(b"\r").partition(b"\0")[0]) for line in lines]


def setting_bytes(text: str) -> bytes:
    """Encodes a setting's text as a file's name. What the locale cannot spell stays UTF-8, as in the settings' file."""
    try:
        return os.fsencode(text)
    except UnicodeEncodeError:
        return text.encode(errors="surrogateescape")


def trimmed(line: str) -> str:
    """Strips a line's trailing spaces, but for an escaped one. Tabs and other blanks stay."""
    bare = line.rstrip(" ")
    return line[: len(bare) + (len(bare) - len(bare.rstrip("\\"))) % 2]


def is_blank_or_comment(line: str) -> bool:
    return not trimmed(line) or line.startswith("#")


def is_in_force(pattern: str, patterns: list[str]) -> bool:
    """Whether `pattern` is among `patterns`, and no later one may undo it."""
    later = patterns[patterns.index(pattern) :] if pattern in patterns else []
    return bool(later) and all(each.startswith("!") == pattern.startswith("!") for each in later)


def fault_in(pattern: str) -> str | None:
    """Returns a clause that says what is wrong with a pattern. Git would take it in silence, and match nothing."""
    if "\0" in pattern or "\n" in pattern or "\r" in pattern:
        return "it has a line break or a NUL; write ? for that character"
    if is_blank_or_comment(pattern):
        return "it is blank or a comment; write \\# for a name that starts with #"
    if re.match(r"!?\.\.?/", pattern):
        return "no path has ./ or ../ in it; start it with / for the volume's root"
    if not (glob := _glob_in(pattern)):
        return "it names nothing; write one such as build/ or *.o"
    try:
        return BACKWARD_RANGE if translate(glob).has_backward_range else None
    except BadGlob as error:
        return str(error)


def _glob_in(pattern: str) -> bytes:
    return setting_bytes(trimmed(pattern).removeprefix("!").removesuffix("/").removeprefix("/"))


def _rule(place: int, pattern: str) -> Rule | None:
    """Compiles a pattern, or returns None if it matches nothing."""
    if is_blank_or_comment(pattern) or not (glob := _glob_in(pattern)):
        return None
    try:
        regex = re.compile(translate(glob).regex, re.DOTALL)
    except BadGlob:
        return None
    text = trimmed(pattern)
    return Rule(place, text, not text.startswith("!"), text.endswith("/"), "/" in text[:-1], regex)
