"""`config.toml`: this device's settings."""

import codecs
import difflib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from oceanfs.dissemination.lease import MAX_SUBTREES
from oceanfs.encoding.shapes import build
from oceanfs.errors import OceanError
from oceanfs.net.address import Address
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.when import parse_duration_s
from oceanfsd.state import write_private

SETTINGS_FORMAT = 1
LOG_LEVELS = ("debug", "info", "warning", "error")

_HEADING = f"# This device's settings. `oceanfs-ctl config` lists them all.\nformat = {SETTINGS_FORMAT}\n"
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class BadSetting(OceanError):
    pass


@dataclass(frozen=True, slots=True)
class ResolverSetting:
    pattern: str
    command: tuple[str, ...]
    timeout: str = "30s"

    @property
    def timeout_s(self) -> float:
        return parse_duration_s(self.timeout) or 0


def parse_size_bytes(text: str) -> int | None:
    """K, M, G and T are powers of 1024 however they are spelled, as they are for `du`."""
    found = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?(?:([kmgt])i?)?b?", text.strip().lower())
    return None if found is None else int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))


def parse_target(text: str) -> float | None:
    return float(text) if re.fullmatch(r"[0-9]{1,6}(\.[0-9]{0,9})?|\.[0-9]{1,9}", text) else None


@dataclass(frozen=True, slots=True)
class Settings:
    """The values as the file spells them, checked."""

    listen: str = ""
    offline: bool = False
    mdns: bool = True
    ignore: tuple[str, ...] = ()
    fetch_timeout: str = "30s"
    scrub_interval: str = "7d"
    log_level: str = "info"
    cache_size: str = "2G"
    no_text_merge: tuple[str, ...] = ()
    resolvers: tuple[ResolverSetting, ...] = ()
    conflict_hook: tuple[str, ...] = ()
    lend_after: str = "10m"
    weight_target: str = ""
    strict_timeout: str = "5s"
    lease: str = "full"
    lease_paths: tuple[str, ...] = ()
    fan_out: str = "auto"
    push_rate: str = "8M"
    heartbeat_interval: str = "5s"
    hold_size: str = "1G"
    hold_time: str = "1d"
    archive_quota: str = "0"
    archive_interval: str = "10s"
    archive_patrol: str = "10m"
    archive_check: str = "30d"
    upload_limit: str = "0"
    download_limit: str = "0"
    metrics: str = ""

    @property
    def lend_after_s(self) -> float:
        return parse_duration_s(self.lend_after) or math.inf

    @property
    def strict_timeout_s(self) -> float:
        return parse_duration_s(self.strict_timeout) or 0

    @property
    def cache_size_bytes(self) -> int:
        return parse_size_bytes(self.cache_size) or 0

    @property
    def listen_address(self) -> Address | None:
        return Address.parse(self.listen) if self.listen else None

    @property
    def fetch_timeout_s(self) -> float:
        return parse_duration_s(self.fetch_timeout) or 0

    @property
    def scrub_interval_s(self) -> float:
        return parse_duration_s(self.scrub_interval) or 0


KEYS = tuple(field.name for field in fields(Settings))


def _are_words(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(each, str) and "\0" not in each for each in value)


def _are_patterns(value: Any) -> bool:
    return _are_words(value) and Ignores(value) is not None


def _is_rate(value: Any) -> bool:
    return (size_bytes := parse_size_bytes(value)) is not None and not 0 < size_bytes < 16 << 10


def _takes_only(command: list[str], placeholders: set[str]) -> bool:
    """As whole words. Inside a longer one, such as a shell's script, a name would become code."""
    is_inside = any(f"{{{name}}}" in word != f"{{{name}}}" for name in placeholders for word in command)
    return not is_inside and {word[1:-1] for word in command if re.fullmatch(r"\{\w+\}", word)} <= placeholders


def _is_resolver(value: Any) -> bool:
    if not isinstance(value, dict) or not value.keys() <= {"pattern", "command", "timeout"}:
        return False
    resolver, command = build(ResolverSetting, value), value["command"]
    is_command = _are_words(command) and _takes_only(command, {"base", "ours", "theirs", "output", "path"})
    has_sides = {"{ours}", "{theirs}"} <= set(command[1:])
    return (
        is_command
        and has_sides
        and resolver.timeout_s > 0
        and resolver.pattern != ""
        and _are_patterns([resolver.pattern])
    )


_RULES: dict[str, tuple[Callable[[Any], object], str]] = {
    "listen": (lambda value: value == "" or Address.parse(value), "an address such as 0.0.0.0:7411"),
    "offline": (lambda value: isinstance(value, bool), "true or false"),
    "mdns": (lambda value: isinstance(value, bool), "true or false"),
    "ignore": (_are_patterns, 'a list of gitignore patterns such as ["build/", "*.o"]'),
    "no_text_merge": (_are_patterns, 'a list of gitignore patterns such as ["*.json"]'),
    "cache_size": (lambda value: 1 << 20 <= (parse_size_bytes(value) or 0) < 1 << 62, "a size from 1M up, such as 2G"),
    "conflict_hook": (
        lambda value: _are_words(value) and _takes_only(value, {"path", "copy", "device"}),
        "a command as a list of words, of which any may be {path}, {copy} or {device}",
    ),
    "resolvers": (
        lambda value: isinstance(value, list) and all(map(_is_resolver, value)),
        "a pattern, a timeout such as 30s, and a command with the words {ours} and {theirs}, and if need be {base}, "
        "{output} and {path}",
    ),
    "lend_after": (lambda value: value == "never" or parse_duration_s(value), "a duration such as 10m, or never"),
    "weight_target": (
        lambda value: value in ("", "auto") or (isinstance(value, str) and parse_target(value) is not None),
        'a number such as "2" (a voter with no target counts as 1), or auto',
    ),
    "strict_timeout": (parse_duration_s, "a duration such as 5s"),
    "lease": (lambda value: value in ("full", "invalidations"), "full or invalidations"),
    "lease_paths": (
        lambda value: _are_words(value) and len(value) <= MAX_SUBTREES,
        f'a list of up to {MAX_SUBTREES} paths from the volume\'s root, such as ["docs"]',
    ),
    "fan_out": (lambda value: value == "auto" or re.fullmatch("[0-9]{1,2}", str(value)), "auto, or a number up to 99"),
    "push_rate": (parse_size_bytes, "a size a second, such as 8M"),
    "heartbeat_interval": (
        lambda value: 0.1 <= (parse_duration_s(value) or 0) <= 3600,
        "a duration up to 1h, such as 5s",
    ),
    "hold_size": (lambda value: parse_size_bytes(value) is not None, "a size such as 1G, or 0"),
    "hold_time": (lambda value: (parse_duration_s(value) or 0) >= 1, "a duration such as 1d"),
    "archive_quota": (lambda value: parse_size_bytes(value) is not None, "a size such as 50G, or 0"),
    "archive_interval": (parse_duration_s, "a duration such as 10s"),
    "archive_patrol": (parse_duration_s, "a duration such as 10m"),
    "archive_check": (parse_duration_s, "a duration such as 30d"),
    "upload_limit": (_is_rate, "a size a second from 16K up, such as 2M, or 0 for no limit"),
    "download_limit": (_is_rate, "a size a second from 16K up, such as 2M, or 0 for no limit"),
    "metrics": (lambda value: value == "" or Address.parse(value), "an address such as 127.0.0.1:9411"),
    "fetch_timeout": (parse_duration_s, "a duration such as 30s"),
    "scrub_interval": (lambda value: (parse_duration_s(value) or 0) >= 1, "a duration such as 7d"),
    "log_level": (lambda value: value in LOG_LEVELS, "one of " + ", ".join(LOG_LEVELS)),
}


def check_key(key: str, where: str = "") -> None:
    if key not in KEYS:
        close = difflib.get_close_matches(key, KEYS, n=1)
        advice = f"did you mean {close[0]}?" if close else f"the settings are {', '.join(KEYS)}."
        raise BadSetting(f"{where}There is no setting {key!r}; {advice}")


class SettingsFile:
    """Keeps the user's comments and layout. A change is checked first, and written only by `save`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._text = _decode(path.read_bytes()) if path.exists() else _HEADING
            self._document = tomlkit.parse(self._text)
        except UnicodeError:
            raise BadSetting(f"{path} is not UTF-8 text; save it again as UTF-8.") from None
        except TOMLKitError as error:
            raise BadSetting(f"{path} is not valid TOML ({error}); correct it, or delete it.") from None

    def read(self) -> Settings:
        values = self._document.unwrap()
        if (found := values.pop("format", SETTINGS_FORMAT)) != SETTINGS_FORMAT:
            raise BadSetting(f"{self._path} has format {found!r} and this OceanFS reads 1; correct that, or upgrade.")
        values |= {
            key: str(values[key]) for key in ("weight_target", "fan_out") if type(values.get(key)) in (int, float)
        }
        for key, value in values.items():
            _check(key, value, self._place_of(key))
        return build(Settings, values)

    def change(self, key: str, words: tuple[str, ...]) -> None:
        """No words, or one empty one, puts the default back."""
        if words in ((), ("",)):
            if self._document.pop(key, None) is None:
                check_key(key)
            return
        check_key(key)
        value: Any = " ".join(words)
        if key in ("offline", "mdns"):
            value = _SWITCHES.get(value.lower(), value)
        elif key in ("ignore", "no_text_merge", "conflict_hook", "resolvers", "lease_paths"):
            value = _as_list(words)
        _check(key, value, "")
        self._document[key] = value

    def save(self) -> None:
        write_private(self._path, tomlkit.dumps(self._document).encode())

    def _place_of(self, key: str) -> str:
        found = re.search(rf"^[ \t\[\"']*{re.escape(key)}\b", self._text, re.MULTILINE)
        line = "" if found is None else f", line {self._text.count(chr(10), 0, found.start()) + 1}"
        return f"{self._path}{line}: "


def _check(key: str, value: object, where: str) -> None:
    check_key(key, where)
    is_valid, expected = _RULES[key]
    try:
        if is_valid(value) and repr(value).isprintable() and not re.search(r"\\ud[c-f]", ascii(value)):
            return
    except (OceanError, ValueError, AttributeError):
        pass
    raise BadSetting(f"{where}{value!r} is not a value for {key}; give {expected}.")


def _as_list(words: tuple[str, ...]) -> Any:
    """One pattern a word, or the whole list as TOML."""
    if len(words) == 1 and re.fullmatch(r"\[\s*([\"'{].*)?\]", words[0], re.DOTALL):
        try:
            return tomlkit.value(words[0]).unwrap()
        except TOMLKitError:
            return words[0]
    return list(words)


def _decode(data: bytes) -> str:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_utf16 else "utf-8-sig").replace("\r\n", "\n")
