"""Stores the settings that hold for every device. Each is a list of texts, kept in the volume's own tree.

Every text is a record of its own, so two devices that each add or remove one while apart both have their way.
"""

import enum
import os
from collections.abc import Sequence
from dataclasses import dataclass

from blake3 import blake3

from oceanfs.btree.nodes import Value
from oceanfs.encoding.records import decode, encode
from oceanfs.errors import OceanError
from oceanfs.volume.ignore import patterns_of, setting_bytes
from oceanfs.volume.inode import Ino
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.records import Records

MAX_TEXTS, MAX_TEXT_BYTES = 2000, 1024


class Setting(enum.StrEnum):
    """The names of the volume's settings."""

    IGNORE = "ignore"
    GITIGNORE = "gitignore"
    """This has a text if `.gitignore` files are followed."""
    NO_TEXT_MERGE = "no_text_merge"
    RESOLVED = "resolved"
    """The patterns that devices have resolvers for. Each device owns a part of it."""


@dataclass(frozen=True, slots=True, order=True)
class _SettingText:
    position: int
    text: bytes
    owner: str


def read_setting(records: Records, setting: Setting) -> tuple[str, ...]:
    return tuple(os.fsdecode(each.text) for each in _entries(records, setting))


def is_never_merged_as_text(records: Records, ino: Ino) -> bool:
    """Whether the file matches `no_text_merge`, or some device has a resolver for it."""
    lists = [patterns_of(read_setting(records, setting)) for setting in (Setting.NO_TEXT_MERGE, Setting.RESOLVED)]
    return any(each and each.match(records.path_of(ino), is_directory=False) for each in lists)


def owners_of(records: Records, setting: Setting) -> set[str]:
    return {each.owner for each in _entries(records, setting)}


def write_setting(records: Records, setting: Setting, texts: Sequence[str], owner: str = "") -> None:
    """Replaces one owner's texts, touching as few records as it can. Of a text given twice, the last counts."""
    wanted = list(dict.fromkeys(map(setting_bytes, reversed(texts))))[::-1]
    present = {each.text: each for each in _entries(records, setting) if each.owner == owner}
    if len(wanted) > max(MAX_TEXTS, len(present)):
        raise OceanError(f"The volume's {setting} may have {MAX_TEXTS:,} patterns; remove some.")
    if any(len(text) > MAX_TEXT_BYTES for text in wanted):
        raise OceanError(f"A pattern of the volume may have {MAX_TEXT_BYTES:,} bytes; write a shorter one.")
    last = _SettingText(-1, b"", owner)
    for text in wanted:
        entry = present.pop(text, None)
        if entry is None or entry < last:
            entry = _SettingText(last.position + 1, text, owner)
            records.draft.set(_key(setting, entry), Value(encode(entry)))
        last = entry
    for entry in present.values():
        records.draft.set(_key(setting, entry), None)


def _entries(records: Records, setting: Setting) -> list[_SettingText]:
    start, stop = (key_for(VOLUME, KeyKind.SETTING, setting.encode() + end) for end in (b"\0", b"\1"))
    return sorted(decode(_SettingText, value.data) for _, value in records.draft.scan(start, stop))


def _key(setting: Setting, entry: _SettingText) -> bytes:
    digest = blake3(entry.owner.encode() + b"\0" + entry.text).digest(16)
    return key_for(VOLUME, KeyKind.SETTING, setting.encode() + b"\0" + digest)
