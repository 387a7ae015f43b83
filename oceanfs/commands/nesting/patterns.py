"""Gives a new nested volume those of its parent's settings that apply inside it, so that guests follow them too."""

import os

from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.volume.settings import Setting, read_setting, write_setting


def copy_settings(parent: Records, directory: Ino, nested: Records) -> None:
    path = os.fsdecode(parent.path_of(parent.resolve(directory)))
    write_setting(nested, Setting.GITIGNORE, read_setting(parent, Setting.GITIGNORE))
    for setting in (Setting.IGNORE, Setting.NO_TEXT_MERGE):
        inside = (pattern_inside(pattern, path) for pattern in read_setting(parent, setting))
        write_setting(nested, setting, list(filter(None, inside)))


def pattern_inside(pattern: str, path: str) -> str | None:
    """Returns a pattern as it reads from inside the directory at `path`, or None if it names some other place."""
    negation, glob = ("!", pattern[1:]) if pattern.startswith("!") else ("", pattern)
    if "/" not in glob.rstrip("/") or glob.startswith("**/"):
        return pattern
    rest = glob.removeprefix("/").removeprefix(f"{path}/")
    return f"{negation}/{rest}" if rest and rest != glob.removeprefix("/") else None
