"""The record that a merge leaves where it kept both sides, and the name that it gives the second."""

import os
from dataclasses import dataclass, field

from oceanfs.encoding.shapes import ADDED
from oceanfs.volume.inode import MAX_NAME_BYTES, Ino

UNLISTED = b""

_MAX_EXTENSION_BYTES = 32
_COMPANION_BYTES = len("-journal")
"""A copy's name leaves room for this suffix, since any file may turn out to be a database."""


@dataclass(frozen=True, slots=True)
class DisplacedCheckout:
    """What a device was doing in a git checkout when a merge kept another device's state of that checkout."""

    kept_tip: bytes
    """The commit that stayed checked out. The conflict is settled once another one is."""
    branch: bytes
    command: str = ""
    """The git command that was in progress, such as `merge`."""
    commit: bytes = b""
    """The commit that the command was given."""


@dataclass(frozen=True, slots=True)
class ConflictRecord:
    """The record of a conflict, stored on the copy. It also redirects the losing device's later updates there."""

    original: Ino
    """The lineage of the file that kept the name."""
    name: bytes
    """The name that the copy would have had."""
    copy_name: bytes | None
    """The copy's name, or None if there is no copy and the record is on a file that was kept against a delete.

    It is UNLISTED if the record only redirects, or says that a git repository may have something to settle.
    """
    device: str
    is_incomplete: bool = False
    """Whether the copy has holes, since blocks that its device lacked were collected while it was away."""
    is_ignored: bool = field(default=False, metadata=ADDED)
    """Whether the device moved the file to a path that it ignores, rather than deleting it. There is no copy."""
    displaced: DisplacedCheckout | None = field(default=None, metadata=ADDED)
    """This is set only in the record on a repository's `HEAD`."""
    other_path: bytes = field(default=b"", metadata=ADDED)
    """The path that the device renamed the file to, if another device's rename won. There is no copy."""


def conflict_name(name: bytes, device: str, tag: str, word: str = "conflict") -> bytes:
    """Turns `report.txt` into `report.conflict-DEVICE-TAG.txt`, with the stem shortened if need be."""
    stem, extension = os.path.splitext(name)
    if len(extension) > _MAX_EXTENSION_BYTES or extension in (b".", b".lock"):  # git refuses both at a name's end
        stem, extension = name, b""
    ending = f".{word}-{device}-{tag}".encode() + extension
    cut = MAX_NAME_BYTES - _COMPANION_BYTES - len(ending)
    if cut < len(stem):
        for _ in range(3):  # do not cut through a UTF-8 character
            cut -= stem[cut] & 0xC0 == 0x80
        stem = stem[:cut].rstrip(b".")
    return stem + ending


def local_conflict_name(name: bytes, device: str, number: int) -> bytes:
    """Names a copy that a device makes outside any merge. Its tag is the end of an inode number."""
    return conflict_name(name, device, f"{number & 0xFFFFFFFF:08x}")
