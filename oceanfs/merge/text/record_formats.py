"""Recognises files of independent records, the only ones in which two additions at the end are both kept.

Anywhere else a line may open a section, and so change the meaning of what the other side put after it.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from oceanfs.merge.text.alignment import Lines
from oceanfs.merge.text.encodings import Endings
from oceanfs.merge.text.formats import has_format
from oceanfs.merge.text.lines import indentation
from oceanfs.merge.text.lists import is_flat_list

_SAMPLE_BYTES = 64 << 10

_LOG_NAME = re.compile(rb"(.*[-_. ])?(log|logs|syslog)([-_.][\d_.-]+)?(\.txt)?|.*\.log\.old|nohup\.out|messages", re.I)
_HISTORY_NAME = re.compile(rb"\.\w*history|(.*[-_.])?history(\.txt)?|\.histfile")
_JSON_LINES_NAME = re.compile(rb".*\.(jsonl|ndjson|jsonlines|ldjson)", re.I)
_MBOX_NAME = re.compile(rb"(.*\.)?(mbox|mbx)", re.I)
_PLAIN_NAME = re.compile(rb"\.?[^.]*|.*\.(txt|out|err|\d+)", re.I)

_MBOX_START = re.compile(rb"From \S+( +\w{3} \w{3} +\d+ \d\d:\d\d|.*\n(From|To|Subject|Date): )")
_JSON_RECORD = re.compile(rb'\s*(\{.*\}|\[.*\]|".*"|[-+.\w]+|)\s*')
_JSON_OBJECT = re.compile(rb'\{ *".*\}\s*')
# An ISO date with a time, syslog's date, zsh's history, or a line of one of git's reflogs.
_STAMPED = re.compile(
    rb"\[?\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d|\w{3} [ \d]\d \d\d:\d\d:\d\d |: \d+:\d+;|([0-9a-f]{40,64} ){2}"
)
_OUTLINE_MARKS = b"# ", b"## ", b"- ", b"* "
_AWAITS_MORE = re.compile(rb"(.*\\|#\d{9,})\r?\n?")


@dataclass(frozen=True, slots=True)
class RecordFormat:
    """How records follow one another in a file. In this plainest format, each line is a record."""

    are_events: bool = True
    """Whether records are only ever added, as in a log. The items of a list are also edited."""

    def may_follow(self, earlier: Lines, later: Lines) -> bool:
        """Whether `earlier` ends a record and `later` begins one."""
        return True

    def join_saved(self, ours: Lines, theirs: Lines) -> Lines | None:
        """Joins what two saves added at the end. A record that both have is one change."""
        if not self.may_follow(ours, theirs):
            return None
        have = Counter(records := self._split(ours))
        for record in self._split(theirs):
            have[record] -= 1
            if have[record] < 0 or not record.strip():
                records.append(record)
        return b"".join(records).splitlines(keepends=True)

    def _split(self, lines: Lines) -> list[bytes]:
        inner = (at for at in range(1, len(lines)) if self.may_follow(lines[at - 1 : at], lines[at : at + 1]))
        return [b"".join(lines[start:end]) for start, end in pairwise([0, *inner, len(lines)])]

    def may_append(self, base: bytes, ours: bytes, added: bytes) -> bool:
        """Whether what they added after `base` means the same after `ours`."""
        before, earlier = (body[-_SAMPLE_BYTES:].splitlines(keepends=True)[-2:] for body in (base, ours))
        if before == earlier:
            return True
        begun = Endings.of(base, ours).unfinished(base)
        later = (begun + added[:_SAMPLE_BYTES]).splitlines(keepends=True)
        return self.may_follow(earlier, later[1:] if begun else later)


@dataclass(frozen=True, slots=True)
class _LogFormat(RecordFormat):
    """A log or a history. An entry goes on in lines that are indented, as a traceback's are, or after a backslash."""

    margin: int = 0
    """The indentation of an entry's first line."""
    are_commands: bool = False

    def may_follow(self, earlier: Lines, later: Lines) -> bool:
        if self.are_commands and earlier and _AWAITS_MORE.fullmatch(earlier[-1]):
            return False
        return not later or not later[0].strip() or indentation(later[0]) <= self.margin


class _MboxFormat(RecordFormat):
    """An mbox. A message begins with a `From ` line, which follows a blank line."""

    def may_follow(self, earlier: Lines, later: Lines) -> bool:
        first = next(filter(bytes.strip, later), b"")
        if not earlier or not later:
            return True
        is_parted = not (earlier[-1].strip() and later[0].strip())
        # Some writers leave no blank line after any message. Otherwise its lack means that ours is half delivered.
        return first.startswith(b"From ") and earlier[-1].endswith(b"\n") and (is_parted or bool(later[-1].strip()))


def records_in(name: bytes, base: bytes, ours: bytes, theirs: bytes) -> RecordFormat | None:
    """Says how records follow one another in this file, or None if it may be anything but independent records."""
    if (events := events_in(name, base or theirs, *map(_tail, (base, ours, theirs)))) is not None:
        return events
    return RecordFormat(are_events=False) if not has_format(name) and is_flat_list(name, base, ours, theirs) else None


def events_in(name: bytes, head: bytes, base: bytes, ours: bytes, theirs: bytes) -> RecordFormat | None:
    """Recognises every format of records but lists, from the start of the file and the last lines of each version."""
    is_plain = _PLAIN_NAME.fullmatch(name) and not has_format(name)
    if _MBOX_NAME.fullmatch(name) or (is_plain and _MBOX_START.match(head)):
        return _MboxFormat()
    old, mine, new = (_finished_lines(body) for body in (base, ours, theirs))
    if _JSON_LINES_NAME.fullmatch(name):
        return RecordFormat() if all(map(_JSON_RECORD.fullmatch, {*mine, *new}.difference(old))) else None
    may_be_json_lines = (is_plain or name.lower().endswith(b".json")) and min(len(mine), len(new)) > 1
    if may_be_json_lines and all(map(_JSON_OBJECT.fullmatch, old + mine + new)):
        return RecordFormat()
    is_history, is_log = _HISTORY_NAME.fullmatch(name), _LOG_NAME.fullmatch(name)
    if not (is_history or is_log or (is_plain and mine and new and all(map(_STAMPED.match, old + mine + new)))):
        return None
    is_diary = name.lower().endswith(b".txt") and any(line.startswith(_OUTLINE_MARKS) for line in mine + new)
    if is_diary or has_format(name):
        return None
    margin = min(map(indentation, filter(bytes.strip, old or new)), default=0)
    if is_history:
        # A shell keeps the space before a command. Only fish indents the rest of an entry.
        return _LogFormat(margin=margin if head.startswith(b"- cmd:") else _SAMPLE_BYTES, are_commands=True)
    return _LogFormat(margin=margin)


def _tail(body: bytes) -> bytes:
    return body if len(body) <= _SAMPLE_BYTES else body[-_SAMPLE_BYTES:].partition(b"\n")[2]


def _finished_lines(body: bytes) -> Lines:
    return body.removesuffix(Endings.of(body).unfinished(body)).splitlines()
