"""Turns the volume's paths into those of URLs and back.

Clients need names that are UTF-8. So a byte that is not appears as the private character U+EF00 plus its value, and so
does each byte of a real character in that range. Every name therefore has one spelling, which no other has.
"""

import os
import re
from urllib.parse import quote, unquote_to_bytes, urlsplit

from oceanfs.api.webdav import FOLDERS_PREFIX
from oceanfs.errors import Invalid

_FIRST_PRIVATE = 0xEF00
_TO_HIDE = re.compile("[\udc80-\udcff\uef80-\uefff]")
_HIDDEN = re.compile("[\uef80-\uefff]")
_NOT_TEXT = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ufffe\uffff]")


def shown(path: str) -> str:
    def hidden(found: re.Match[str]) -> str:
        return "".join(chr(_FIRST_PRIVATE + byte) for byte in found[0].encode(errors="surrogateescape"))

    return path if path.isascii() else _TO_HIDE.sub(hidden, os.fsencode(path).decode(errors="surrogateescape"))


def stored(text: str) -> str:
    """Undoes `shown`, for one name. One that `shown` could not have given is taken as it is."""
    raw = _HIDDEN.sub(lambda found: chr(0xDC00 + ord(found[0]) - _FIRST_PRIVATE), text)
    name = os.fsdecode(raw.encode(errors="surrogateescape"))
    return name if shown(name) == text else os.fsdecode(text.encode(errors="surrogateescape"))


def label(name: str) -> str:
    """Returns a name for people to read, with nothing that XML forbids or that turns the writing direction."""
    return _NOT_TEXT.sub("\ufffd", shown(name))


def href(path: str, *, is_directory: bool = False) -> str:
    """The folders' prefix is spelled as `serve` prints it, since some clients compare addresses without decoding."""
    prefix = FOLDERS_PREFIX * path.startswith(FOLDERS_PREFIX)
    return f"/{prefix}{quote(shown(path.removeprefix(prefix)))}" + "/" * (is_directory and bool(path))


def path_in(url: str) -> str:
    """Returns the path, from the volume's root, that a request's target or one of its headers names."""
    try:
        encoded = url.partition("?")[0] if url.startswith("/") else urlsplit(url, allow_fragments=False).path
    except ValueError:
        raise Invalid("That is not a URL.") from None
    names = [unquote_to_bytes(each.encode("latin-1")) for each in encoded.split("/") if each]
    if any(name in (b".", b"..") or b"/" in name or b"\0" in name for name in names):
        raise Invalid("A name cannot be . or .., nor hold a slash or a zero byte.")
    return "/".join(stored(name.decode(errors="surrogateescape")) for name in names)


def split_folder(path: str) -> tuple[str | None, str]:
    """Returns the name of the folder that a URL's path is in, or None for the server's own, and the path in that."""
    if not path.startswith(FOLDERS_PREFIX):
        return None, path
    name, _, below = path.removeprefix(FOLDERS_PREFIX).partition("/")
    return name, below


def joined(directory: str, name: str) -> str:
    return f"{directory}/{name}" if directory else name
