"""Turns files into lines for a person to read: the start of one, or two side by side."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest

from oceanfs.merge.text.alignment import align, gaps_between

PREVIEW_BYTES = 128 << 10
COMPARED_BYTES = 1 << 20
MAX_ROWS = 2000
CONTEXT_LINES = 3


@dataclass(frozen=True, slots=True)
class Line:
    """A line of a file, numbered from 1."""

    number: int
    text: str


@dataclass(frozen=True, slots=True)
class Row:
    """One row of a side-by-side comparison."""

    left: Line | None = None
    right: Line | None = None
    differs: bool = False
    skipped: int = 0
    """If this is set, the row stands for so many equal lines."""


def lines_of(data: bytes, *, is_cut: bool = False) -> list[str] | None:
    """Returns the lines with their endings, or None if it is not text. Bytes that are not UTF-8 become surrogates."""
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    decoder = codecs.getincrementaldecoder("utf-16" if is_utf16 else "utf-8")("surrogateescape")
    try:
        text = decoder.decode(data, final=not is_cut)
    except UnicodeError:
        return None
    strange = len(re.findall("[\x01-\x08\x0e-\x1a\x1c-\x1f\udc80-\udcff]", text))
    return None if "\0" in text or strange > 8 + len(text) // 4 else re.findall(r"[^\n]*\n|[^\n]+", text)


def without_ending(line: str) -> str:
    return line.removesuffix("\n").removesuffix("\r")


def side_by_side(left: list[str], right: list[str]) -> tuple[list[Row], bool]:
    """Returns the differences with the lines around them, and whether there are more than fit."""
    rows = list(islice(_rows(left, right), MAX_ROWS + 1))
    return rows[:MAX_ROWS], len(rows) > MAX_ROWS


def _rows(left: list[str], right: list[str]) -> Iterator[Row]:
    def row(i: int | None, j: int | None) -> Row:
        texts = ["" if at is None else lines[at] for at, lines in ((i, left), (j, right))]
        differs, bare = texts[0] != texts[1], [without_ending(text) for text in texts]
        shown = texts if differs and bare[0] == bare[1] and all(texts) else bare  # only the endings differ
        old, new = (None if at is None else Line(at + 1, text) for at, text in zip((i, j), shown, strict=True))
        return Row(old, new, differs)

    def equal(i: int, j: int, count: int, *, is_last: bool) -> Iterator[Row]:
        head, tail = CONTEXT_LINES * bool(i or j), CONTEXT_LINES * (not is_last)
        skipped = count - head - tail
        if skipped <= CONTEXT_LINES:
            head, tail, skipped = count, 0, 0
        yield from (row(i + step, j + step) for step in range(head))
        yield from [Row(skipped=skipped)] * bool(skipped)
        yield from (row(i + step, j + step) for step in range(count - tail, count))

    i = j = 0
    for old, new in _changes(left, right):
        yield from equal(i, j, old.start - i, is_last=False)
        yield from (row(*pair) for pair in zip_longest(old, new))
        i, j = old.stop, new.stop
    yield from equal(i, j, len(left) - i, is_last=True)


def _changes(left: list[str], right: list[str]) -> Iterator[tuple[range, range]]:
    """Yields the ranges that differ. It uses the merge's alignment, whose cost is bounded."""
    runs = align(*([line.encode(errors="surrogatepass") for line in side] for side in (left, right)))
    for gap in gaps_between(runs):
        if gap.old < gap.old_end or gap.new < gap.new_end:
            yield range(gap.old, gap.old_end), range(gap.new, gap.new_end)
