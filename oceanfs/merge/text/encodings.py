"""Reads how a text is stored in bytes: its encoding, byte-order mark and line endings."""

import codecs
import enum
from typing import NamedTuple

LF, CR, CRLF = b"\n", b"\r", b"\r\n"

_TEXT_BYTES = b"\a\b\t\n\f\r\x1b" + bytes(range(0x20, 0x7F)) + bytes(range(0x80, 0x100))
# The mark of UTF-32-LE begins with that of UTF-16-LE, so it is tried first.
_WIDE_CODECS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class Charset(enum.Enum):
    """What a text's bytes are valid as. LEGACY is anything but UTF-8."""

    ASCII = enum.auto()
    UTF8 = enum.auto()
    LEGACY = enum.auto()


class Text(NamedTuple):
    """A text file, split into its byte-order mark and its body."""

    bom: bytes
    body: bytes
    """This is UTF-8 if the file is in UTF-16 or UTF-32, and otherwise the file's own bytes."""

    @property
    def is_wide(self) -> bool:
        return self.bom in _WIDE_CODECS

    def encode(self) -> bytes:
        return self.bom + (self.body.decode().encode(_WIDE_CODECS[self.bom]) if self.is_wide else self.body)


def read_text(data: bytes, *, is_whole: bool = True) -> Text | None:
    bom = next((bom for bom in (*_WIDE_CODECS, codecs.BOM_UTF8) if data.startswith(bom)), b"")
    body = data[len(bom) :]
    if bom in _WIDE_CODECS:
        try:
            body = codecs.getincrementaldecoder(_WIDE_CODECS[bom])().decode(body, is_whole).encode()
        except UnicodeError:
            return None
    return None if has_binary_bytes(body) else Text(bom, body)


def has_binary_bytes(data: bytes) -> bool:
    return bool(data.translate(None, _TEXT_BYTES))


def charset_of(body: bytes) -> Charset:
    """A last character that is cut short looks like Latin-1, so it passes for UTF-8 only after a whole one."""
    if body.isascii():
        return Charset.ASCII
    try:
        decoded = codecs.getincrementaldecoder("utf-8")().decode(body)
    except UnicodeError:
        return Charset.LEGACY
    return Charset.LEGACY if decoded.isascii() else Charset.UTF8


def uniform_ending(body: bytes) -> bytes | None:
    """Returns the one line ending in use, or None if there are several or none."""
    if CR not in body:
        return LF if LF in body else None
    if LF not in body:
        return CR
    return CRLF if body.count(CR) == body.count(LF) == body.count(CRLF) else None


def convert_endings(body: bytes, old: bytes, new: bytes) -> bytes:
    if old == CRLF:
        return body.replace(old, new)
    # Text has no NUL, so one can stand in for each CRLF, whose halves are not endings of their own.
    return body.replace(CRLF, b"\0").replace(old, new).replace(b"\0", CRLF)


class Endings(NamedTuple):
    """The line ending that the versions of one file usually have."""

    usual: bytes

    @classmethod
    def of(cls, *bodies: bytes) -> "Endings":
        for body in bodies:
            if (at := body.rfind(LF)) >= 0:
                return cls(CRLF if body.endswith(CRLF, 0, at + 1) else LF)
            if body.find(CR, 0, -1) >= 0:
                return cls(CR)
        return cls(CR if any(CR in body for body in bodies) else LF)

    def unfinished(self, body: bytes) -> bytes:
        """Returns the last line if it has no ending. Among LFs, a last CR is half a CRLF or part of a progress bar."""
        return body[max(body.rfind(LF), body.rfind(CR) if self.usual == CR else -1) + 1 :]

    def finish(self, body: bytes) -> bytes:
        if not self.unfinished(body):
            return body
        return body + (LF if body.endswith(CR) else self.usual)

    def unfinish(self, body: bytes) -> bytes:
        """Takes off the last ending, unless that is all there is of the last line."""
        bare = body.removesuffix(LF).removesuffix(CR)
        return bare if bare and not bare.endswith((LF, CR)) else body
