"""Matches names against what a person has typed."""

import fnmatch
import re
import unicodedata
from collections.abc import Callable


def folded(text: str) -> str:
    """Returns one spelling for all that differ only in case or Unicode form."""
    if text.isascii():
        return text.lower()
    # Turkish pairs I with a dotless i, and i with a dotted I, so all four count as one letter.
    small = unicodedata.normalize("NFKD", text).casefold().replace("i\u0307", "i").replace("\u0131", "i")
    return unicodedata.normalize("NFKC", small)


class NamePattern:
    """Words that must all be in a name. One with `*`, `?` or `[` may instead match the whole name, as a glob.

    What comes before the last slash, if there is one, must be in the path of the name's directory.
    """

    def __init__(self, text: str) -> None:
        self._directory, _, name = folded(text).strip().rstrip("/").rpartition("/")
        self._whole, self._words = _glob(name), [(word, _glob(word)) for word in name.split()]

    def matches_name(self, name: bytes) -> bool:
        text = folded(name.decode(errors="surrogateescape"))
        for word, glob in self._words:
            if word not in text and not (glob and glob(text)):
                return bool(self._whole and self._whole(text))
        return True

    def matches_directory(self, path: bytes) -> bool:
        return not self._directory or self._directory in folded("/" + path.decode(errors="surrogateescape"))


def _glob(word: str) -> Callable[[str], object] | None:
    return re.compile(fnmatch.translate(word)).match if set(word) & set("*?[") else None
