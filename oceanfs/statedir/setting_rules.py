"""What each setting takes, in which spellings, and what to suggest for a value that it does not."""

import difflib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from oceanfs.dissemination.lease import MAX_SUBTREES
from oceanfs.errors import OceanError
from oceanfs.net.address import Address
from oceanfs.volume.amounts import (
    TIME_UNITS,
    ambiguity_in,
    parse_duration_s,
    parse_number,
    parse_rate_bytes_per_s,
    parse_size_bytes,
)
from oceanfs.volume.ignore import BACKWARD_RANGE, fault_in

LOG_LEVELS = ("debug", "info", "warning", "error")
RESOLVER_KEYS = ("pattern", "command", "timeout")

_SWITCHES = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_SIZE_UNITS = ("kb", "mb", "gb", "tb", "kilobytes", "megabytes", "gigabytes", "terabytes")
_MIN_LIMIT_BYTES_PER_S = 16 << 10


@dataclass(frozen=True, slots=True)
class SettingRule:
    """How one setting is described, read and checked."""

    meaning: str
    expected: str
    fits: Callable[[Any], object]
    """This says whether a value is valid, once it has been respelled."""
    respell: Callable[[Any], Any] = lambda value: value
    """This turns a value into the one form that the rest of the program reads."""
    words: tuple[str, ...] = ()
    """The values that are not amounts."""
    units: tuple[str, ...] = ()
    is_list: bool = False
    host: str = ""
    """The host to suggest when only a port is given."""

    def read(self, value: Any) -> Any:
        """Returns the value respelled, or None if it is not a value of this setting."""
        try:
            if not self.is_list:
                text = str(value).strip() if isinstance(value, str | int | float) else None
                value = text.lower() if text is not None and text.lower() in self.words else text
            value = self.respell(value)
            is_text = repr(value).isprintable() and not re.search(r"\\ud[c-f]", ascii(value))
            return value if is_text and (value in self.words or self.fits(value)) else None
        except (OceanError, ValueError, TypeError, AttributeError, re.error):
            return None

    def advice(self, value: Any) -> str:
        """Returns the end of a sentence that refuses the value."""
        text = str(value).strip()
        if self.units and (doubt := ambiguity_in(text)):
            return f"{doubt}. Give {self.expected}."
        if self.units == TIME_UNITS and parse_number(text):
            return f"it has no unit. Give {self.expected}."
        guess = None if self.is_list else self._guess(text)
        return f"give {self.expected}." if guess is None else f"did you mean {guess}? Give {self.expected}."

    def _guess(self, text: str) -> str | None:
        guesses = [closest(text, self.words), f"{self.host}:{text}" if self.host and text.isdigit() else None]
        if found := re.fullmatch(r"([0-9. ]+)([A-Za-z]+)", text):
            guesses.append(found[1] + (closest(found[2], self.units) or found[2]))
        return next((each for each in guesses if each and self.read(each) is not None), None)


def closest(word: str, known: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(word.lower().replace("-", "_"), list(known), n=1)), None)


def parse_target(text: str) -> float | None:
    return float(text) if re.fullmatch(r"[0-9]{1,6}(\.[0-9]{0,9})?|\.[0-9]{1,9}", text) else None


def _choice(meaning: str, *words: str) -> SettingRule:
    return SettingRule(meaning, "one of " + ", ".join(words), lambda value: False, words=words)


def _switch(meaning: str) -> SettingRule:
    def respell(value: str) -> object:
        return _SWITCHES.get(value.lower(), value)

    return SettingRule(meaning, "true or false", lambda value: isinstance(value, bool), respell, ("true", "false"))


def _address(meaning: str, example: str) -> SettingRule:
    expected, host = f"an address such as {example}", Address.parse(example).host
    return SettingRule(meaning, expected, lambda value: value == "" or Address.parse(value), host=host)


def _metrics(meaning: str, example: str) -> SettingRule:
    """Makes an address rule that also takes `on` and `off`, which would otherwise be the names of hosts."""

    def respell(value: str) -> str:
        is_on = _SWITCHES.get(value.lower())
        return value if is_on is None else example if is_on else ""

    return replace(_address(meaning, example), respell=respell)


def _in_seconds(value: str) -> str:
    return value if parse_number(value) is None else value + "s"


def _duration(
    meaning: str, example: str, least_s: float = 1e-9, most_s: float = 1e20, *, words: tuple[str, ...] = ()
) -> SettingRule:
    """Makes a duration's rule. A bare number is seconds if the example is. Elsewhere 7 may as well be days."""
    limits = " from 0.1s up to 1h," if most_s == 3600 else " from 1s up," if least_s == 1 else ""
    expected = ", or ".join([f"a duration{limits} such as {example}", *words])
    respell = _in_seconds if example.endswith("s") else str
    return SettingRule(
        meaning, expected, lambda value: least_s <= (parse_duration_s(value) or 0) <= most_s, respell, words, TIME_UNITS
    )


def _size(meaning: str, expected: str, least_bytes: int = 0) -> SettingRule:
    def fits(value: str) -> bool:
        return (size_bytes := parse_size_bytes(value)) is not None and least_bytes <= size_bytes < 1 << 62

    return SettingRule(meaning, expected, fits, units=_SIZE_UNITS)


def _as_size(rate: str) -> str:
    is_size = parse_size_bytes(rate) is not None
    return rate if is_size or (bytes_per_s := parse_rate_bytes_per_s(rate)) is None else str(bytes_per_s)


def _limit(meaning: str) -> SettingRule:
    def fits(value: str) -> bool:
        return (size_bytes := parse_size_bytes(value)) is not None and not 0 < size_bytes < _MIN_LIMIT_BYTES_PER_S

    def respell(value: str) -> str:
        return "0" if value.lower() in ("off", "none", "unlimited", "false") else _as_size(value)

    expected = "a size a second from 16K up, such as 2M or 10 Mbit/s, or 0 for no limit"
    return SettingRule(meaning, expected, fits, respell, units=_SIZE_UNITS)


def _are_words(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(each, str) and "\0" not in each for each in value)


def _are_patterns(value: Any) -> bool:
    """Refuses only a backward range, which matches what nobody meant. A pattern that matches nothing is harmless."""
    return _are_words(value) and BACKWARD_RANGE not in map(fault_in, value)


def _patterns(meaning: str, example: str) -> SettingRule:
    return SettingRule(meaning, f"a list of gitignore patterns such as {example}", _are_patterns, is_list=True)


def _takes_only(command: list[str], placeholders: set[str]) -> bool:
    """Whether a command has only these placeholders, as whole words. Inside a shell's script a name would be code."""
    is_inside = any(f"{{{name}}}" in word != f"{{{name}}}" for name in placeholders for word in command)
    return not is_inside and {word[1:-1] for word in command if re.fullmatch(r"\{\w+\}", word)} <= placeholders


def _is_resolver(value: Any) -> bool:
    if not isinstance(value, dict) or not {"pattern", "command"} <= value.keys() <= set(RESOLVER_KEYS):
        return False
    pattern, command = value["pattern"], value["command"]
    is_command = _are_words(command) and _takes_only(command, {"base", "ours", "theirs", "output", "path"})
    has_sides = {"{ours}", "{theirs}"} <= set(command[1:])
    has_time = bool(parse_duration_s(value.get("timeout", "30s")))
    return is_command and has_sides and has_time and pattern != "" and _are_patterns([pattern])


def _with_timeouts(resolvers: Any) -> Any:
    if not isinstance(resolvers, list):
        return resolvers
    return [each | {"timeout": _in_seconds(str(each["timeout"]))} if "timeout" in each else each for each in resolvers]


RULES = {
    "listen": _address("HOST:PORT where other members find this device", "0.0.0.0:7411"),
    "offline": _switch("whether all network traffic is stopped"),
    "mdns": _switch("whether members on one LAN find each other by multicast"),
    "port_mapping": _switch("whether the router is asked to forward a port to this device"),
    "ignore": _patterns("gitignore patterns; new paths that match stay on this device", '["build/", "*.o"]'),
    "gitignore": _switch("whether every device keeps to itself what .gitignore files match"),
    "fetch_timeout": _duration("how long a read waits for a block from another device", "30s"),
    "scrub_interval": _duration("the pause between two slow readings of all that is stored", "7d", 1),
    "log_level": _choice("how much goes into daemon.log", *LOG_LEVELS),
    "cache_size": _size("how much a lazy device keeps of what it has used", "a size from 1M up, such as 2G", 1 << 20),
    "no_text_merge": _patterns("gitignore patterns; no device merges these files as text", '["*.json"]'),
    "resolvers": SettingRule(
        "what `oceanfs-ctl resolver` sets",
        "a pattern, a timeout such as 30s, and a command with the words {ours} and {theirs}, and if need be {base}, "
        "{output} and {path}",
        lambda value: isinstance(value, list) and all(map(_is_resolver, value)),
        _with_timeouts,
        is_list=True,
    ),
    "conflict_hook": SettingRule(
        "a command, one VALUE a word, that is run for each new conflict",
        "a command as a list of words, of which any may be {path}, {copy} or {device}",
        lambda value: _are_words(value) and _takes_only(value, {"path", "copy", "device"}),
        is_list=True,
    ),
    "notifications": _switch("whether the desktop is told of conflicts, mass changes, and work on one disk for a day"),
    "screen": _choice("whether others' hooks and setuid bits are kept from acting here", "auto", "always", "never"),
    "keep_free": replace(
        _size("how much of the disk other devices' data may not take", "a size such as 10G, or 0, or auto"),
        words=("auto",),
    ),
    "lend_after": _duration("how long a voter is away before its weight is lent", "10m", words=("never",)),
    "weight_target": SettingRule(
        "what `oceanfs-ctl weight target` sets",
        'a number such as "2" (a voter with no target counts as 1), or auto',
        lambda value: value == "" or parse_target(value) is not None,
        lambda value: value if parse_number(value) is None else value.replace(",", "."),
        ("auto",),
    ),
    "strict_timeout": _duration("how long a call on a strict mount waits for a majority", "5s"),
    "lease": _choice("what to ask of a parent in the tree", "full", "invalidations"),
    "lease_paths": SettingRule(
        "the subtrees to ask a parent for",
        f'a list of up to {MAX_SUBTREES} paths from the volume\'s root, such as ["docs"]',
        lambda value: _are_words(value) and len(value) <= MAX_SUBTREES,
        is_list=True,
    ),
    "fan_out": SettingRule(
        "how many children to take in the tree",
        "auto, or a number up to 99",
        lambda value: re.fullmatch("[0-9]{1,2}", value),
        lambda value: value.removesuffix(".0"),
        ("auto",),
    ),
    "push_rate": SettingRule(
        "bytes a second pushed to all children",
        "a size a second, such as 8M",
        parse_size_bytes,
        _as_size,
        units=_SIZE_UNITS,
    ),
    "heartbeat_interval": _duration("how often a voter signs proof of freshness", "5s", 0.1, 3600),
    "hold_size": _size("how much a lazy device holds for others", "a size such as 1G, or 0"),
    "hold_time": _duration("how long at most it holds that", "1d", 1),
    "archive_quota": _size("how much this device keeps of other members' archives", "a size such as 50G, or 0"),
    "archive_interval": _duration("the least time between two archivings of small changes", "10s"),
    "archive_patrol": _duration("the pause between two listings of each archive target", "10m"),
    "archive_check": _duration("how often each fragment of the archive is read back", "30d"),
    "upload_limit": _limit("bytes a second sent to other members; 0 is no limit"),
    "download_limit": _limit("bytes a second taken from other members; 0 is no limit"),
    "metrics": _metrics("HOST:PORT where Prometheus can read this device's metrics", "127.0.0.1:9411"),
}
