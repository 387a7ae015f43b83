"""The three-way merge of a text file's bytes. `ours` was committed first. In doubt there is no merge."""

import enum
from typing import NamedTuple

from oceanfs.merge.text.encodings import (
    CR,
    CRLF,
    LF,
    Charset,
    Endings,
    Text,
    charset_of,
    convert_endings,
    has_binary_bytes,
    read_text,
    uniform_ending,
)
from oceanfs.merge.text.formats import has_both_meanings, has_checked_values, has_format
from oceanfs.merge.text.lines import Hunk, diff, merge_changes
from oceanfs.merge.text.record_formats import RecordFormat, events_in, records_in
from oceanfs.merge.text.single_hunk import merge_single_hunk
from oceanfs.merge.text.tables import adds_row_to_changed_table

MAX_TEXT_BYTES = 8 << 20
# Merely splitting a file into more lines than this would hold up the daemon. Appends need no splitting.
_MAX_LINES = 500_000
_UTF8_CONTINUATIONS = bytes(range(0x80, 0xC0))


class MergeMethod(enum.StrEnum):
    """The method by which a text was merged."""

    APPENDS = "appends"
    LINES = "lines"


class MergedText(NamedTuple):
    """The result of a text merge."""

    data: bytes
    how: MergeMethod


def is_text(sample: bytes) -> bool:
    """Whether a file is text, judging by its start, which may be cut anywhere."""
    return read_text(sample, is_whole=False) is not None


def merge_text(name: bytes, base: bytes, ours: bytes, theirs: bytes, *, is_appended: bool = False) -> MergedText | None:
    """Returns the merge, or None if the changes conflict, or if any version is too large or is not text.

    `is_appended` says that their program appended to the file, and did not save it whole. An appended record is an
    event of its own, even if we have an equal one. Equal lines in two saves are one change.
    """
    if max(len(base), len(ours), len(theirs)) > MAX_TEXT_BYTES:
        return None
    old, mine, new = read_text(base), read_text(ours), read_text(theirs)
    if old is None or mine is None or new is None:
        return None
    appends = len(new.body) > len(old.body) and new.body.startswith(old.body)
    if base in (ours, theirs):
        return MergedText(theirs if base == ours else ours, MergeMethod.APPENDS if appends else MergeMethod.LINES)
    bom = _merge_boms(old, mine, new)
    bodies = _with_converted_endings(old.body, mine.body, new.body)
    if bom is None or bodies is None:
        return None
    records = records_in(name, *bodies)
    body, how = None, MergeMethod.APPENDS
    # A list that we have edited may hold their lines already, as part of that edit.
    if records and appends and is_appended and (records.are_events or bodies[1].startswith(bodies[0])):
        body = _append(*bodies, records)
    if body is None:
        body = _merge_lines(name, *bodies, records)
        how = MergeMethod.APPENDS if records and appends else MergeMethod.LINES
    if body is None or _mixes_charsets(mine.body, new.body, body):
        return None
    if bom and charset_of(body) == Charset.LEGACY and not bom == mine.bom == new.bom:
        return None
    if not (records or body in bodies[1:] or has_both_meanings(name, *bodies, body)):
        return None
    may_hold_tables = not (has_format(name) or (records and records.are_events))
    if may_hold_tables and body not in bodies[1:] and adds_row_to_changed_table(name, *bodies):
        return None
    return MergedText(Text(bom, body).encode(), how)


def append_text(name: bytes, head: bytes, base_tail: bytes, our_tail: bytes, added: bytes) -> bytes | None:
    """Returns what replaces `our_tail` when they appended `added` to a long file of events that begins with `head`.

    The tails may begin anywhere in their files.
    """
    if any(map(has_binary_bytes, (base_tail, our_tail, added))):
        return None
    if any(text is None or text.is_wide for text in map(read_text, (base_tail, our_tail, added))):
        return None
    old, new = (uniform_ending(tail.removeprefix(LF).removesuffix(CR)) for tail in (base_tail, our_tail))
    if old and new and old != new:
        return None
    base, ours = (tail[:3].lstrip(_UTF8_CONTINUATIONS) + tail[3:] for tail in (base_tail, our_tail))
    records = events_in(name, head, *(tail.partition(LF)[2] for tail in (base, ours, base + added)))
    merged = None if records is None else _append(base, ours, base + added, records, is_whole=False)
    if merged is None or _mixes_charsets(ours, base + added, merged):
        return None
    return our_tail[: len(our_tail) - len(ours)] + merged


def _merge_boms(base: Text, ours: Text, theirs: Text) -> bytes | None:
    if not (ours.is_wide or theirs.is_wide):
        return theirs.bom if ours.bom == base.bom else ours.bom
    # An empty file is in every encoding.
    boms = {side.bom for side in (ours, theirs) if side.bom or side.body}
    if len(boms) > 1 or (not base.is_wide and charset_of(base.body) == Charset.LEGACY):
        return None
    return boms.pop()


def _with_converted_endings(base: bytes, ours: bytes, theirs: bytes) -> tuple[bytes, bytes, bytes] | None:
    """Applies one side's change of line endings to all three versions, so that only edits are left to merge."""
    old = uniform_ending(base)
    if old is None:
        return base, ours, theirs
    targets = {new for side in (ours, theirs) if not side.startswith(base) and (new := uniform_ending(side))} - {old}
    if not targets:
        return base, ours, theirs
    if len(targets) > 1:
        return None
    new = targets.pop()
    return convert_endings(base, old, new), convert_endings(ours, old, new), convert_endings(theirs, old, new)


def _append(base: bytes, ours: bytes, theirs: bytes, records: RecordFormat, *, is_whole: bool = True) -> bytes | None:
    """Adds what theirs has after the base, without joining two writers' bytes in one line."""
    if _additions_disagree(base, ours, theirs):
        return None
    endings, added = Endings.of(base, ours, theirs), theirs[len(base) :]
    begun, pending = endings.unfinished(base), endings.unfinished(ours)
    if not records.may_append(base, ours, added):
        return None
    if begun == pending or not added:
        return None if ours.endswith(CR) and added.startswith(LF) and not base.endswith(CR) else ours + added
    if begun:
        ending = next((ending for ending in (CRLF, LF, endings.usual) if added.startswith(ending)), None)
        if ending is None:
            return None
        base, added = base + ending, added[len(ending) :]
    if not pending:
        return ours + added
    if endings.unfinished(added):
        return endings.finish(ours) + added
    finished = ours[: -len(pending)]
    if not (finished or is_whole):
        return None
    last = _last_line(base)
    if (begun or endings.finish(pending) == last) and _count_line(finished, last) < _count_line(base, last):
        # Our unfinished line is not a new one but the base's last: edited, or stripped of its ending.
        if not is_whole:
            return None
        return endings.finish(ours) + added if begun else endings.unfinish(endings.finish(ours) + added)
    return finished + added + pending


def _last_line(body: bytes) -> bytes:
    end = len(body.removesuffix(LF).removesuffix(CR))
    return body[max(body.rfind(LF, 0, end), body.rfind(CR, 0, end)) + 1 :]


def _count_line(body: bytes, line: bytes) -> int:
    # Doubling each LF or CR gives every line a delimiter of its own, so that equal neighbours both count.
    ending = line[-1:]
    return (ending + body.replace(ending, ending * 2)).count(ending + line)


def _merge_lines(name: bytes, base: bytes, ours: bytes, theirs: bytes, records: RecordFormat | None) -> bytes | None:
    if base in (ours, theirs) or ours == theirs:
        return theirs if base == ours else ours
    if any(map(_has_too_many_lines, (base, ours, theirs))):
        return None
    may_mix_charsets = Charset.LEGACY in (charset_of(ours), charset_of(theirs))
    if not may_mix_charsets and (replaced := merge_single_hunk(base, ours, theirs)) is not None:
        return replaced
    # The final newline merges on its own, so that a line is the same line whether or not it is the last.
    endings = Endings.of(base, ours, theirs)
    old, mine, new = (endings.finish(body).splitlines(keepends=True) for body in (base, ours, theirs))
    was_open, ours_open, theirs_open = (bool(endings.unfinished(body)) for body in (base, ours, theirs))
    our_changes, their_changes = diff(old, mine, (was_open, ours_open)), diff(old, new, (was_open, theirs_open))
    is_checked = not records and has_checked_values(name, base, ours, theirs)
    join = records.join_saved if records else None
    lines = merge_changes(old, our_changes, their_changes, join, is_checked=is_checked)
    if lines is None or _disagree(_written(our_changes), _written(their_changes)):
        return None
    merged = b"".join(lines)
    if not (theirs_open if ours_open == was_open else ours_open):
        return merged
    if any(side.endswith(CR) and lines[-1:] == [_last_line(side) + LF] for side in (ours, theirs)):
        return merged.removesuffix(LF)
    return endings.unfinish(merged)


def _has_too_many_lines(body: bytes) -> bool:
    if len(body) <= _MAX_LINES:
        return False
    return body.count(LF) + (body.count(CR) - body.count(CRLF) if CR in body else 0) > _MAX_LINES


def _written(changes: list[Hunk]) -> bytes:
    return b"".join(b"".join(change.lines) for change in changes)


def _additions_disagree(base: bytes, ours: bytes, theirs: bytes) -> bool:
    """Whether the sides added different charsets to a base that is not UTF-8. The whole files would not show it."""
    if theirs[len(base) :].isascii() or charset_of(base) != Charset.LEGACY:
        return False
    added = Endings.of(base, ours, theirs).unfinished(base) + theirs[len(base) :]
    if ours.startswith(base):
        return _disagree(Endings.of(base, ours, theirs).unfinished(base) + ours[len(base) :], added)
    if _has_too_many_lines(base) or _has_too_many_lines(ours):
        return _disagree(ours, added)
    return _disagree(_written(diff(base.splitlines(keepends=True), ours.splitlines(keepends=True))), added)


def _disagree(ours: bytes, theirs: bytes) -> bool:
    return {charset_of(ours), charset_of(theirs)} == {Charset.UTF8, Charset.LEGACY}


def _mixes_charsets(ours: bytes, theirs: bytes, merged: bytes) -> bool:
    """Whether UTF-8 is mixed with another charset, or the merge has put a line ending after half of a character."""
    sides = {charset_of(ours), charset_of(theirs)}
    return Charset.UTF8 in sides and (Charset.LEGACY in sides or charset_of(merged) == Charset.LEGACY)
