"""Turns one of git's globs into a regular expression over bytes.

The libraries that do this match characters rather than bytes, and read brackets and `**` otherwise than git does.
Their expressions also take exponential time on a glob with many stars, which any cloned `.gitignore` may hold. Here
each wildcard takes the shortest text that lets the part after it match, and is never tried again.
"""

import enum
import re
import string
from typing import NamedTuple

_SLASH = ord("/")
_GRAPHIC = string.ascii_letters + string.digits + string.punctuation
_CLASSES = {
    b"alnum": string.ascii_letters + string.digits,
    b"alpha": string.ascii_letters,
    b"blank": " \t",
    b"cntrl": "".join(map(chr, [*range(32), 127])),
    b"digit": string.digits,
    b"graph": _GRAPHIC,
    b"lower": string.ascii_lowercase,
    b"print": _GRAPHIC + " ",
    b"punct": string.punctuation,
    b"space": " \t\n\r",
    b"upper": string.ascii_uppercase,
    b"xdigit": string.hexdigits,
}
_SPECIAL = re.compile(rb"[*?[\\]|\Z")
_STARS = re.compile(rb"\*+")
_NAMED_CLASS = re.compile(rb"\[:([^]]*):\]")
_MEMBER = re.compile(rb"\\?(.)", re.DOTALL)


class BadGlob(ValueError):
    """A glob is malformed, so that git matches nothing with it. The message is a clause that says why."""


class Glob(NamedTuple):
    """A translated glob. Its `regex` is to be matched from the start, with `re.DOTALL`."""

    regex: bytes
    has_backward_range: bool


class _Wildcard(enum.Enum):
    IN_NAME = rb"[^/]*?"
    DIRECTORIES = rb"(?:[^/]*+/)*?"
    ANYTHING = rb".*?"


def translate(glob: bytes) -> Glob:
    parser = _Parser(glob)
    parts: list[bytes] = []
    open_groups: list[_Wildcard] = []
    for token in [*parser.tokens(), rb"\Z"]:
        if isinstance(token, bytes):
            parts.append(token)
            continue
        # A `**` is settled only once all up to the next `**` has matched, so the stars in between nest in its group.
        while open_groups and (token is not _Wildcard.IN_NAME or open_groups[-1] is _Wildcard.IN_NAME):
            open_groups.pop()
            parts.append(b")")
        open_groups.append(token)
        parts.append(b"(?>" + token.value)
    return Glob(b"".join(parts) + b")" * len(open_groups), parser.has_backward_range)


class _Parser:
    def __init__(self, glob: bytes) -> None:
        self._glob, self._at = glob, 0
        self.has_backward_range = False

    def tokens(self) -> list[bytes | _Wildcard]:
        tokens: list[bytes | _Wildcard] = []
        while self._at < len(self._glob):
            if stars := _STARS.match(self._glob, self._at):
                tokens.append(self._wildcard(*stars.span()))
            elif self._skip(b"?"):
                tokens.append(b"[^/]")
            elif self._skip(b"["):
                tokens.append(self._brackets())
            elif self._glob[self._at :] == b"\\":
                raise BadGlob("it ends in a backslash; directories are parted by /")
            else:
                tokens.append(re.escape(bytes([self._byte()])))
        return tokens

    def _wildcard(self, start: int, end: int) -> _Wildcard:
        """Reads a run of stars. Git cuts off a glob's literal beginning first, so stars right after it start a name."""
        glob, self._at = self._glob, end
        starts_name = glob[start - 1 : start] == b"/" or start == next(_SPECIAL.finditer(glob)).start()
        if end - start < 2 or not starts_name:
            return _Wildcard.IN_NAME
        if self._skip(b"/"):
            return _Wildcard.DIRECTORIES
        return _Wildcard.ANYTHING if glob[end : end + 2] in (b"", b"\\/") else _Wildcard.IN_NAME

    def _brackets(self) -> bytes:
        is_negated = self._skip(b"!") or self._skip(b"^")
        members, low = set[int](), None
        while not (members and self._skip(b"]")):
            if named := _NAMED_CLASS.match(self._glob, self._at):
                if named[1] not in _CLASSES:
                    raise BadGlob("it has a class that git does not know; write one such as [[:digit:]]")
                members.update(_CLASSES[named[1]].encode())
                self._at, low = named.end(), None
            elif low is not None and not self._glob.startswith(b"-]", self._at) and self._skip(b"-"):
                high = self._byte()
                members.update(range(low, high + 1))
                self.has_backward_range |= high < low
                low = None
            else:
                members.add(low := self._byte())
        members = (set(range(256)) - members if is_negated else members) - {_SLASH}
        return b"[%b]" % re.escape(bytes(sorted(members))) if members else b"(?!)"

    def _byte(self) -> int:
        """Reads the next byte, or the one after a backslash."""
        if (found := _MEMBER.match(self._glob, self._at)) is None:
            raise BadGlob("its [ is not closed; write \\[ for the bracket itself")
        self._at = found.end()
        return found[1][0]

    def _skip(self, text: bytes) -> bool:
        if is_there := self._glob.startswith(text, self._at):
            self._at += len(text)
        return is_there
