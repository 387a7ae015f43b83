"""Finds a row that one side added to a table in plain text, while the other side changed that table's columns.

A row means what its header says, however many unchanged lines lie between the two.
"""

import re
from collections import Counter
from collections.abc import Callable
from itertools import takewhile

from oceanfs.merge.text.alignment import Lines
from oceanfs.merge.text.lines import diff

# In a program, only a table with a rule under its header can be told from code.
_PLAIN_NAME = re.compile(rb"[^.]+|.*\.(txt|text|md|markdown|org|rst|dat|data|tab|psv|list|lst|out)", re.I)
_RULE = re.compile(rb"(?=.*-)(?=.*\|)[-|+: \t]+|[-=]{2,}( +[-=]{2,})+")
_SEPARATORS = [re.compile(each) for each in (rb"\|", rb"\t+", rb"[,;](?=\S)", rb"  +")]
_NUMBER = re.compile(rb"(?<!\S)[-+$]?\d")
_BULLETS = b"- ", b"* ", b"+ ", b"# ", "• ".encode()


def adds_row_to_changed_table(name: bytes, base: bytes, ours: bytes, theirs: bytes) -> bool:
    """Whether either side added a row under a header that the other side changed or removed."""
    old, mine, new = (list(map(bytes.strip, body.splitlines())) for body in (base, ours, theirs))
    is_plain, before = bool(_PLAIN_NAME.fullmatch(name)), Counter(old)
    for changing, adding in ((mine, new), (new, mine)):
        after = Counter(changing)
        changed = {line for line, count in before.items() if after.get(line, 0) < count and line}
        # Words with no other sign of a table are one if a side rewrote them all, as a new column does.
        is_rewritten = len(changing) >= len(old) > 1 and not any(after[line] for line in before if line)
        if not (tables := _tables(adding, changed, is_plain, is_rewritten)):
            continue
        old_tables = _tables(old, changed, is_plain, is_rewritten)
        for header, rows in tables.items():
            for change in diff(old_tables.get(header, []), rows):
                if change.adds and any(after[row] <= before[row] for row in change.lines):
                    return True
    return False


def _tables(lines: Lines, headers: set[bytes], is_plain: bool, is_rewritten: bool) -> dict[bytes, Lines]:
    """Returns the rows under each of `headers` that begins a table."""
    tables: dict[bytes, Lines] = {}
    end = 0
    for at in [at for at, line in enumerate(lines[:-1]) if line in headers]:
        header, below = lines[at : at + 2]
        if at < end:
            continue
        if _RULE.fullmatch(below):
            is_row: Callable[[bytes], object] | None = bool
        else:
            is_row = _row_test(lines[at - 1] if at else b"", header, below, is_rewritten) if is_plain else None
        if is_row is not None:
            rows = list(takewhile(is_row, map(lines.__getitem__, range(at + 1, len(lines)))))
            tables.setdefault(header, []).extend(rows)
            end = at + 1 + len(rows)
    return tables


def _row_test(above: bytes, header: bytes, below: bytes, is_rewritten: bool) -> Callable[[bytes], object] | None:
    """Returns a test for the rows under `header`, or None if that is not the first line of a table."""
    if header.startswith(_BULLETS):
        return None
    for separator in _SEPARATORS:
        if separator.search(header) and separator.search(below):
            return None if len(separator.split(above)) == len(separator.split(header)) else separator.search
    has_figures = _NUMBER.search(below) and not _NUMBER.search(header)
    if 1 < len(header.split()) == len(below.split()) and (has_figures or is_rewritten):
        return lambda line: len(line.split()) > 1
    return None
