"""Merges git's configuration key by key, and keeps its comments. Both sides often add a section, as `push -u` does."""

import re

_HEADER = re.compile(rb'\s*(\[[\w.-]+(?: "(?:[^"\\\n]|\\.)*")?\])\s*(?:[#;].*)?\s*')
_KEY = re.compile(rb"\s*([A-Za-z][\w-]*)\s*(?:=.*|[#;].*)?\s*", re.DOTALL)
_LINE = re.compile(rb"(?:[^\n\\]|\\.)*\n", re.DOTALL)
_COMMENTS = b"#"

_Settings = dict[tuple[bytes, bytes], list[bytes]]
"""The lines of each key of each section."""


def merge_config(base: bytes, ours: bytes, theirs: bytes) -> bytes | None:
    """Returns None if both sides changed one key, or if the order of a file's lines could matter."""
    was, mine, other = map(_parse, (base, ours, theirs))
    if was is None or mine is None or other is None:
        return None
    merged: dict[bytes, list[bytes]] = {}
    for key in mine | other:
        if was.get(key) != mine.get(key) != other.get(key) != was.get(key):
            return None
        if lines := other.get(key) if mine.get(key) == was.get(key) else mine.get(key):
            merged.setdefault(key[0], []).extend(lines)
    return b"".join((header and header + b"\n") + b"".join(lines) for header, lines in merged.items())


def _parse(data: bytes) -> _Settings | None:
    settings: _Settings = {}
    section, headers = b"", list[bytes]()
    lines = _LINE.findall(data := data.removesuffix(b"\n") + b"\n")
    for line in lines:
        if header := _HEADER.fullmatch(line):
            headers.append(section := header[1])
        if key := _KEY.fullmatch(line):
            settings.setdefault((section, key[1].lower()), []).append(line)
        elif line.lstrip().startswith((b"#", b";")):
            settings.setdefault((section, _COMMENTS), []).append(line)
        elif header and line.strip() != section:
            settings.setdefault((section, _COMMENTS), []).append(line[header.end(1) :])
        elif not header and line.strip():
            return None
    is_ordered = len(headers) != len(set(headers)) and any(each.lower().startswith(b"[include") for each in headers)
    return None if is_ordered or b"".join(lines) != data else settings
