"""The names of a user's folders, and the state directories that they stand for.

A name is one step of a path, and appears in commands that people paste. So it has only letters, digits and `._-`, and
two names that differ only in case or Unicode form are the same.
"""

import os
import unicodedata
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from oceanfs.api.mount_table import data_directory, default_state
from oceanfs.errors import OceanError

DEFAULT_FOLDER = "default"
MAX_FOLDER_NAME_LENGTH = 48
"""In characters, of which each may take four bytes of a file's name."""
_SUFFIX_LENGTH = 4


def folders_directory() -> Path:
    """Returns the directory that has a state directory for each name.

    `$OCEANFS_STATE` keeps state out of the home directory, and what lies beside it is not ours. So unless it names
    one of the usual folders, the others go in a directory of their own beside it.
    """
    usual, default = data_directory(), default_state()
    if default.parent == usual or default == (usual / DEFAULT_FOLDER).resolve():
        return usual
    return default.parent / f"{default.name}.folders"


def named_states() -> dict[str, Path]:
    """Maps each name to its state directory, `default` first. Any of them may have no volume yet."""
    directory = folders_directory()
    try:
        names = sorted(filter(is_folder_name, os.listdir(directory)), key=name_key)
    except (FileNotFoundError, NotADirectoryError):
        names = []
    default = (directory / DEFAULT_FOLDER).resolve() if directory == data_directory() else default_state()
    others = (name for name in names if name_key(name) != DEFAULT_FOLDER)
    return {DEFAULT_FOLDER: default} | {name: Path(os.path.realpath(directory / name)) for name in others}


def state_named(name: str) -> Path:
    """Returns the state directory of a top folder, which need not exist."""
    if not is_folder_name(name):
        raise OceanError(
            f"{name!r} is not a folder's name; use up to {MAX_FOLDER_NAME_LENGTH} letters, digits, dots, dashes and "
            "underscores, and begin with a letter or a digit."
        )
    known = named_states()
    same = (path for each, path in known.items() if name_key(each) == name_key(name))
    return known.get(name) or next(same, folders_directory() / unicodedata.normalize("NFC", name))


def is_folder_name(text: str) -> bool:
    return 0 < len(text) <= MAX_FOLDER_NAME_LENGTH and text[0].isalnum() and all(map(_is_allowed, text))


def name_key(name: str) -> str:
    """Returns what is equal for two spellings of one name."""
    return unicodedata.normalize("NFKC", name).casefold()


def free_name(wish: str, taken: Iterable[str]) -> str:
    """Makes any text into a name that is neither `default` nor one of `taken`."""
    allowed = "".join(each if _is_allowed(each) else " " for each in unicodedata.normalize("NFC", wish))
    stem = "-".join(allowed.split())
    stem = next((stem[start:] for start, each in enumerate(stem) if each.isalnum()), "folder")
    stem = stem[: MAX_FOLDER_NAME_LENGTH - _SUFFIX_LENGTH].rstrip(".-")
    keys = {DEFAULT_FOLDER, *map(name_key, taken)}
    return next(name for n in count(1) if name_key(name := stem if n == 1 else f"{stem}-{n}") not in keys)


def _is_allowed(character: str) -> bool:
    """Many scripts cannot be written without marks, which are not letters to Python."""
    return character.isalnum() or character in "._-" or unicodedata.category(character) in ("Mn", "Mc")
