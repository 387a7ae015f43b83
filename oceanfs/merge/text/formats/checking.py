"""Chooses a file's format, and compares the merged text's value with the merge of the versions' values."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from oceanfs.merge.text.formats.documents import read_csv, read_json, read_outline, read_toml, read_xml, read_yaml
from oceanfs.merge.text.formats.python import read_python
from oceanfs.merge.text.formats.settings import read_env, read_ini, read_ssh_config
from oceanfs.merge.text.formats.values import Disagreement, Value, check_bounds, merge_values


class _Format(NamedTuple):
    """A format that can be parsed, and how its files are recognised."""

    read: Callable[[str], Value]
    """The parser, which raises ValueError if the text is not in this format."""
    max_bytes: int
    """Parsing holds up the daemon, so a slower parser has a lower limit."""
    names: str | None
    """Matches the lower-case names of files that must be in this format."""
    opening: str | None = None
    """Matches the start of another file that may be in it. That file is checked only if all its versions parse."""
    other_names: str = ".*"
    """Matches the names that such a file may have."""


_COMMENTS = r"(?:\s*+(?:[#;]|//).*+)*\s*+"
_JSON_NAMES = r".*\.(json|jsonc|ipynb|geojson|webmanifest|code-workspace)"
_XML_NAMES = r".*\.(xml|svg|xsd|xslt?|xhtml|plist|gpx|kml|opml|rss|xaml|(cs|vb|fs|vcx)proj)"
_INI_NAMES = r".*\.(ini|properties)|\.editorconfig|\.gitconfig"
_FORMATS = (
    _Format(read_json, 8 << 20, _JSON_NAMES, _COMMENTS + r"[{\[]"),
    _Format(read_toml, 512 << 10, r".*\.toml|pipfile|(cargo|poetry|uv)\.lock"),
    _Format(read_yaml, 128 << 10, r".*\.(yaml|yml)", r"%YAML|apiVersion:"),
    _Format(read_xml, 2 << 20, _XML_NAMES, r"<\?xml"),
    _Format(read_csv, 4 << 20, r".*\.(csv|tsv)"),
    _Format(read_python, 512 << 10, r".*\.py[iw]?", r"#!.*python"),
    _Format(read_env, 1 << 20, r".*\.env|\.env\..*", _COMMENTS + r"(export )?[\w.-]+ *="),
    _Format(read_ini, 1 << 20, _INI_NAMES, rf"(?:{_COMMENTS}\[[^\]\n]++\]\r?\n)+{_COMMENTS}[\w .-]+="),
    _Format(read_ini, 1 << 20, None, _COMMENTS + r"\[", r".*\.(cfg|conf|cnf)"),
    _Format(read_ssh_config, 1 << 20, r"sshd?_config", r"(?ims).*?^[ \t]*+(Host|Match) ", r"config|.*\.conf"),
    _Format(read_outline, 1 << 20, None, "", r".*\.(md|markdown)"),
)
_MAX_CACHED_BYTES = 128 << 10
_OPENING_BYTES = 8 << 10


def has_format(name: bytes) -> bool:
    """Whether the name alone says that the file must parse."""
    return _format_named(name) is not None


def has_checked_values(name: bytes, base: bytes, ours: bytes, theirs: bytes) -> bool:
    """Whether `has_both_meanings` compares all of this file's keys and values, and not just an outline or nothing."""
    if has_format(name):
        return True
    guessed = (each for each in _formats_guessed(name, base or ours) if each.read is not read_outline)
    return any(_read_all(each, base, ours, theirs) for each in guessed)


def has_both_meanings(name: bytes, base: bytes, ours: bytes, theirs: bytes, merged: bytes) -> bool:
    """Whether `merged` parses, and holds just what the two sides' changes give. True for a file of no known format."""
    named = _format_named(name)
    for candidate in [named] if named else _formats_guessed(name, base or ours):
        if (versions := _read_all(candidate, base, ours, theirs)) is None:
            continue
        try:
            return bool(_read(candidate, merged) == merge_values(*versions))
        except (ValueError, Disagreement):
            return False
    return named is None


def _format_named(name: bytes) -> _Format | None:
    return next((each for each in _FORMATS if each.names and _is_named(name, each.names)), None)


def _formats_guessed(name: bytes, body: bytes) -> list[_Format]:
    start = body[:_OPENING_BYTES].decode("latin-1")
    allowed = (each for each in _FORMATS if _is_named(name, each.other_names))
    return [each for each in allowed if each.opening is not None and re.match(each.opening, start)]


def _is_named(name: bytes, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, name.lower().decode("latin-1"), re.DOTALL))


def _read_all(kind: _Format, *bodies: bytes) -> list[Value] | None:
    try:
        return [_read(kind, body) for body in bodies]
    except ValueError:
        return None


def _read(kind: _Format, body: bytes) -> Value:
    """Parses through a cache: in a backlog of saves, each merge begins from two versions that the last one parsed."""
    return (_parse if len(body) <= _MAX_CACHED_BYTES else _parse.__wrapped__)(kind, body)


@lru_cache(maxsize=4)
def _parse(kind: _Format, body: bytes) -> Value:
    if len(body) > kind.max_bytes:
        raise ValueError("It is too large to parse.")
    try:
        text = body.decode()
    except UnicodeError:
        text = body.decode("latin-1")
    try:
        value = kind.read(text.replace("\r\n", "\n").replace("\r", "\n"))
    except RecursionError as error:
        raise ValueError("It is nested too deeply.") from error
    check_bounds(value)
    return value
