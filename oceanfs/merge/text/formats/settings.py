"""Reads the settings files that have no one standard. Some dialects repeat keys, so each key has a list of values."""

import re

from oceanfs.merge.text.formats.values import Value

_SECTION = re.compile(r"\[(.+)\]\s*+([#;].*)?")
_ENV_VALUE = r""" "(?:[^"\\]|\\(?s:.))*".*+ | '[^']*+'.*+ | (?!["']).*+ """
_ENV_ASSIGNMENT = rf"(?:export[ \t]++)? ([\w.-]++) [ \t]*+ (?: = [ \t]*+ ({_ENV_VALUE}) )?"
_ENV_LINE = re.compile(rf"\s*+ (?: \#.*+ | {_ENV_ASSIGNMENT} )? (?:\n|\Z)", re.VERBOSE)


def read_ini(text: str) -> Value:
    """Reads the INI of configparser, git and systemd. A value goes on after a backslash, or in indented lines."""
    keys: dict[str, list[list[str]]] = {}
    sections: dict[str, list[Value]] = {"": [keys]}
    value: list[str] = []
    margin = 0
    for line in text.split("\n"):
        bare, indent = line.strip(), len(line) - len(line.lstrip())
        if not bare or bare.startswith(("#", ";")):
            continue
        if value and (indent > margin or value[-1].endswith("\\")):
            value.append(bare)
        elif section := _SECTION.fullmatch(bare):
            keys, value = {}, []
            sections.setdefault(section[1], []).append(keys)
        else:
            key, *value = re.split("[=:]", bare, maxsplit=1)
            value, margin = value or [""], indent
            keys.setdefault(key.strip().lower(), []).append(value)
    return sections


def read_env(text: str) -> Value:
    keys: dict[str, list[str | None]] = {}
    at = 0
    while at < len(text):
        if (line := _ENV_LINE.match(text, at)) is None:
            raise ValueError("A line is not an assignment.")
        if line[1]:
            keys.setdefault(line[1], []).append(line[2])
        at = line.end()
    return keys


def read_ssh_config(text: str) -> Value:
    """Reads each setting as belonging to the last `Host` or `Match` line above it, however it is indented."""
    keys: dict[str, list[str]] = {}
    blocks: list[Value] = [{"settings": keys}]
    for line in map(str.strip, text.split("\n")):
        if not line or line.startswith("#"):
            continue
        if (setting := re.fullmatch(r"(\w+)[\s=]+(.*)", line)) is None:
            raise ValueError("A line is not a setting.")
        if setting[1].lower() in ("host", "match"):
            keys = {}
            blocks.append({"name": line, "settings": keys})
        else:
            keys.setdefault(setting[1].lower(), []).append(setting[2])
    return blocks
