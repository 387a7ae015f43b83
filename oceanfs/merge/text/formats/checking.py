"""Chooses a file's format, and compares the merged text's value with the merge of the versions' values."""

import re
from collections.abc import Callable
from typing import NamedTuple

from oceanfs.merge.text.formats.documents import read_csv, read_json, read_toml, read_xml, read_yaml
from oceanfs.merge.text.formats.python import read_python
from oceanfs.merge.text.formats.settings import read_env, read_ini, read_ssh_config
from oceanfs.merge.text.formats.values import Disagreement, Value, check_bounds, merge_values


class _Format(NamedTuple):
    read: Callable[[str], Value]
    """Raises ValueError if the text is not in this format."""
    max_bytes: int
    """Parsing holds up the daemon, so a slower parser has a lower limit."""
    names: str
    """Matches the lower-case names of files that must be in this format."""
    opening: str | None = None
    """Matches the start of a file of any other name that may be in it."""


_INI_OPENING = r"(?:\s*+[#;].*+)*\s*+\[[^\]\n]++\]\s*\n"
_FORMATS = (
    _Format(
        read_json, 8 << 20, r".*\.(json|jsonc|ipynb|geojson|webmanifest|code-workspace)", r"(?:\s*+//.*+)*\s*+[{\[]"
    ),
    _Format(read_toml, 512 << 10, r".*\.toml|pipfile|(cargo|poetry|uv)\.lock"),
    _Format(read_yaml, 128 << 10, r".*\.(yaml|yml)", r"%YAML|apiVersion:"),
    _Format(
        read_xml, 2 << 20, r".*\.(xml|svg|xsd|xslt?|xhtml|plist|gpx|kml|opml|rss|xaml|(cs|vb|fs|vcx)proj)", r"<\?xml"
    ),
    _Format(read_csv, 4 << 20, r".*\.(csv|tsv)"),
    _Format(read_python, 512 << 10, r".*\.py[iw]?", r"#!.*python"),
    _Format(read_env, 1 << 20, r".*\.env|\.env\..*"),
    _Format(read_ini, 1 << 20, r".*\.(ini|properties)|\.editorconfig|\.gitconfig", _INI_OPENING),
    _Format(read_ssh_config, 1 << 20, r"sshd?_config", r"(?i)(?:[ \t]*+(?:#.*+|\w++[ =].*+)?\r?\n)*?(Host|Match) \S"),
)
_OPENING_BYTES = 8 << 10


def has_format(name: bytes) -> bool:
    """Whether the name alone says that the file must parse."""
    return _format_named(name) is not None


def has_both_meanings(name: bytes, base: bytes, ours: bytes, theirs: bytes, merged: bytes) -> bool:
    """Whether `merged` parses, and holds just what the two sides' changes give. True for a file of no known format."""
    named = _format_named(name)
    for candidate in [named] if named else _formats_opening(base or ours):
        try:
            versions = [_read(candidate, body) for body in (base, ours, theirs)]
        except ValueError:
            continue
        try:
            return bool(_read(candidate, merged) == merge_values(*versions))
        except (ValueError, Disagreement):
            return False
    return named is None


def _format_named(name: bytes) -> _Format | None:
    text = name.lower().decode("latin-1")
    return next((each for each in _FORMATS if re.fullmatch(each.names, text, re.DOTALL)), None)


def _formats_opening(body: bytes) -> list[_Format]:
    start = body[:_OPENING_BYTES].decode("latin-1")
    return [each for each in _FORMATS if each.opening and re.match(each.opening, start)]


def _read(kind: _Format, body: bytes) -> Value:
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
