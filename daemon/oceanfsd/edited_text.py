"""Reads a file that a person edits, however their editor saved it."""

import codecs
import re
from pathlib import Path

from oceanfs.errors import OceanError

MAX_FILE_BYTES = 1 << 20

_MARKS = (  # UTF-32's begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


class BadSetting(OceanError):
    pass


def read_edited(path: Path) -> str | None:
    """With plain line ends and no byte-order mark. None if there is no such file."""
    if not path.exists():
        return None
    if not path.is_file():
        raise BadSetting(f"{path} is not a file; move it away.")
    with path.open("rb") as file:
        if len(data := file.read(MAX_FILE_BYTES + 1)) > MAX_FILE_BYTES:
            raise BadSetting(f"{path} has more than {MAX_FILE_BYTES:,} bytes; shorten it.")
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise BadSetting(f"{path}, line {line}: This is not UTF-8 text; save the file again as UTF-8.") from None
    text = re.sub(r"\r*\n|\r", "\n", text.removesuffix("\x1a"))
    return re.sub("(?m)^\ufeff+", "", text)  # files that were joined have a mark each


def _encoding_of(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    even, odd = data[::2].count(0), data[1::2].count(0)
    if 4 * max(even, odd) > len(data):  # UTF-16 with no mark: most of these files is ASCII
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
