"""Reads a file that a person edits: UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends."""

import io
import json
import re
from pathlib import Path

from oceanfs.errors import OceanError

MAX_FILE_BYTES = 1 << 20


class BadSetting(OceanError):
    """A setting or an ignore pattern cannot be used. The message says where it is, and what to do."""


def read_edited(path: Path) -> str | None:
    """Returns the text with plain line ends and no byte-order mark, or None if there is no such file."""
    if not path.exists():
        return None
    if not path.is_file():
        raise BadSetting(f"{path} is not a file; move it away.")
    with path.open("rb") as file:
        if len(data := file.read(MAX_FILE_BYTES + 1)) > MAX_FILE_BYTES:
            raise BadSetting(f"{path} has more than {MAX_FILE_BYTES:,} bytes; shorten it.")
    try:
        text = io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data)).read()
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise BadSetting(f"{path}, line {line}: This is not UTF-8 text; save the file again as UTF-8.") from None
    # No editor shows these, and a pattern with one in it would share the files that it was meant to keep here.
    if stray := re.search("(?m)^\ufeff|[\0\x1a]", text):
        line = text.count("\n", 0, stray.start()) + 1
        raise BadSetting(
            f"{path}, line {line}: This has the invisible character U+{ord(stray[0]):04X}; type the line again, and "
            "save the file as UTF-8."
        )
    return text
