"""`config.toml`: this device's settings."""

import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import ParseError, TOMLKitError
from tomlkit.items import Array, Date, Float, Integer, Time

from oceanfs.encoding.shapes import build
from oceanfs.net.address import Address
from oceanfs.statedir.directory import write_private
from oceanfs.statedir.edited_text import BadSetting, read_edited
from oceanfs.statedir.ignore_file import IgnoreFile, check_pattern
from oceanfs.statedir.setting_rules import RESOLVER_KEYS, RULES, closest
from oceanfs.volume.amounts import parse_duration_s
from oceanfs.volume.ignore import is_blank_or_comment
from oceanfs.volume.settings import Setting

SETTINGS_FORMAT = 1

_HEADING = f"# This device's settings. `oceanfs-ctl config` lists them all.\nformat = {SETTINGS_FORMAT}\n"
_PATTERN_KEYS = ("ignore", "no_text_merge")


@dataclass(frozen=True, slots=True)
class ResolverSetting:
    """One `[[resolvers]]` entry: the command that merges the files which match a pattern."""

    pattern: str
    command: tuple[str, ...]
    timeout: str = "30s"

    @property
    def timeout_s(self) -> float:
        return parse_duration_s(self.timeout) or 0


@dataclass(frozen=True, slots=True)
class Settings:
    """The checked value of each setting, spelled as in the file."""

    listen: str = ""
    offline: bool = False
    mdns: bool = True
    port_mapping: bool = True
    ignore: tuple[str, ...] = ()
    gitignore: bool = False
    fetch_timeout: str = "30s"
    scrub_interval: str = "7d"
    log_level: str = "info"
    cache_size: str = "2G"
    no_text_merge: tuple[str, ...] = ()
    resolvers: tuple[ResolverSetting, ...] = ()
    conflict_hook: tuple[str, ...] = ()
    notifications: bool = True
    screen: str = "auto"
    keep_free: str = "auto"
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

    def for_the_volume(self) -> dict[Setting, tuple[str, ...]]:
        """Returns the settings that hold for every device, as the volume stores them."""
        return {
            Setting.GITIGNORE: ("true",) * self.gitignore,
            Setting.NO_TEXT_MERGE: self.no_text_merge,
            Setting.RESOLVED: tuple(resolver.pattern for resolver in self.resolvers),
        }

    @property
    def listen_address(self) -> Address | None:
        return Address.parse(self.listen) if self.listen else None


KEYS = tuple(field.name for field in fields(Settings))
VOLUME_KEYS = ("gitignore", "no_text_merge")
"""These hold for the whole volume. The file has only what was last set on this device."""
INHERITED_KEYS = (
    "listen",
    "offline",
    "mdns",
    "port_mapping",
    "log_level",
    "notifications",
    "upload_limit",
    "download_limit",
    "lend_after",
    "archive_quota",
    "archive_interval",
    "archive_patrol",
    "archive_check",
)
"""A nested folder takes these from its top folder."""


def check_key(key: str, where: str = "") -> None:
    if key == "relay":
        raise BadSetting(
            f"{where}The relay is not kept with the other settings; use `oceanfs-ctl config relay ADDRESS`."
        )
    if key not in KEYS:
        close = closest(key, KEYS)
        advice = f"did you mean {close}?" if close else f"the settings are {', '.join(KEYS)}."
        raise BadSetting(f"{where}There is no setting {key!r}; {advice}")


class SettingsFile:
    """Edits the settings, keeping comments and layout. A change is checked first, and written only by `save`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._text = _HEADING if (text := read_edited(path)) is None else text
        try:
            self._document = tomlkit.parse(self._text)
        except TOMLKitError as error:
            raise self._syntax_error(error) from None

    def read(self) -> Settings:
        """Returns the settings to run with. It raises for a mistake in them, or in the ignore file beside them."""
        settings = self.as_written()
        IgnoreFile(self._path.parent).check()
        return settings

    def as_written(self) -> Settings:
        values = {key: _plain(self._document.item(key)) for key in self._document}
        if (found := values.pop("format", SETTINGS_FORMAT)) not in (SETTINGS_FORMAT, str(SETTINGS_FORMAT)):
            raise BadSetting(f"{self._path} has format {found!r} and this OceanFS reads 1; correct that, or upgrade.")
        return build(Settings, {key: self._checked(key, value) for key, value in values.items()})

    def change(self, key: str, words: tuple[str, ...]) -> None:
        """Sets a key from the words of a command. No words, or one empty word, put the default back."""
        if words in ((), ("",)):
            if self._document.pop(key, None) is None:
                check_key(key)
            return
        check_key(key)
        given = _as_list(words) if RULES[key].is_list else " ".join(words)
        for pattern in given if key in _PATTERN_KEYS and isinstance(given, list) else ():
            if isinstance(pattern, str) and not is_blank_or_comment(pattern):
                check_pattern(pattern)
        value = _value_for(key, given, "")
        self._document[key] = given if isinstance(value, str) else value

    def save(self) -> None:
        write_private(self._path, tomlkit.dumps(self._document).encode())

    def _checked(self, key: str, value: Any) -> Any:
        start = self._start_of(key)
        if isinstance(value, dict) and key not in KEYS and not set(KEYS).isdisjoint(value):
            raise BadSetting(f"{self._place(start)}There are no sections; remove [{key}], and keep what is below it.")
        check_key(key, self._place(start))
        if key in _PATTERN_KEYS and isinstance(value, list):
            for pattern in (each for each in value if isinstance(each, str) and RULES[key].read([each]) is None):
                spelled = tomlkit.string(pattern).as_string()[1:-1]
                offset = self._find(f"[\"']({re.escape(spelled)}|{re.escape(pattern)})[\"']", start)
                check_pattern(pattern, self._place(offset))
        for resolver in value if key == "resolvers" and isinstance(value, list) else ():
            self._check_resolver(resolver, start)
            start = self._start_of(key, start + 1) or start
        return _value_for(key, value, self._place(start))

    def _check_resolver(self, resolver: Any, start: int) -> None:
        for key in resolver if isinstance(resolver, dict) else ():
            if key not in RESOLVER_KEYS:
                close = closest(key, RESOLVER_KEYS)
                advice = f"did you mean {close}?" if close else "it has a pattern, a command and a timeout."
                advice = "move that line above the first [[resolvers]]." if key in KEYS else advice
                raise BadSetting(f"{self._place(self._start_of(key, start))}A resolver has no {key!r}; {advice}")
        _value_for("resolvers", [resolver], self._place(start))

    def _start_of(self, key: str, start: int = 0) -> int:
        return self._find(rf"(?<![^\n])[ \t\[]*[\"']?{re.escape(key)}[\"']?[ \t]*[=.\]]", start)

    def _find(self, pattern: str, start: int) -> int:
        found = re.compile(pattern).search(self._text, start)
        return start if found is None else found.start()

    def _place(self, offset: int) -> str:
        return f"{self._path}, line {self._text.count(chr(10), 0, offset) + 1}: "

    def _syntax_error(self, error: TOMLKitError) -> BadSetting:
        lines = self._text.split("\n")
        number = min(max(error.line, 1), len(lines)) if isinstance(error, ParseError) else len(lines)
        cause, advice = re.sub(r" at line [0-9]+ col [0-9]+$", "", str(error)).rstrip("."), "correct it."
        if twice := re.fullmatch(r'Key "(.*)" already exists', cause):
            second = self._start_of(twice[1], self._start_of(twice[1]) + 1)
            number, advice = self._text.count("\n", 0, second) + 1, "keep one of the two."
        elif (mended := _mended(lines[number - 1])) is not None:
            advice = f"did you mean {mended}?"
        return BadSetting(f"{self._path}, line {number}: This is not valid TOML ({cause}); {advice}")


def _plain(item: Any) -> Any:
    """Unwraps a TOML value. In a list of names, 2026 or 2026-12-21 without quotes can only be that name."""
    if isinstance(item, Array):
        return [each.as_string() if isinstance(each, Integer | Float | Date) else _plain(each) for each in item]
    if isinstance(item, Time):
        return item.as_string()
    return item.unwrap() if hasattr(item, "unwrap") else item


def _value_for(key: str, given: Any, where: str) -> Any:
    if (value := RULES[key].read(given)) is None:
        shown = repr(given) if isinstance(given, str | list | dict) else str(given).lower()
        raise BadSetting(f"{where}{shown} is not a value for {key}; {RULES[key].advice(given)}")
    return value


def _mended(line: str) -> str | None:
    """Returns the line as TOML, if all that it lacks is straight quotes or an equals sign."""
    found = re.fullmatch(r"\s*(\w+)\s*[=:\s]\s*(.+?)\s*(?:\s#.*)?", re.sub("[\"'\u2018\u2019\u201c\u201d]", "", line))
    if found is None or found[1] not in RULES:
        return None
    rule, text = RULES[found[1]], found[2]
    value = rule.read(re.findall(r"[^\s,]+", text.strip("[]")) if rule.is_list else text)
    if value is None or text.startswith("[") != text.endswith("]"):
        return None
    return f"{found[1]} = {tomlkit.item(text if isinstance(value, str) else value).as_string()}"


def _as_list(words: tuple[str, ...]) -> Any:
    """Reads a list that is given as one item a word, or whole as TOML."""
    if len(words) == 1 and re.fullmatch(r"\[\s*([\"'{].*)?\]", words[0], re.DOTALL):
        try:
            return tomlkit.value(words[0]).unwrap()
        except TOMLKitError:
            return words[0]
    return list(words)
