"""Marks content that was written under locks on parts of a file, so that a merge may combine it byte by byte.

Two devices write one file at the same time when each has locked another range. If each had the other's promise, their
programs ran as they could have on one disk, and both changes belong in the file. Devices that were apart may have
locked the same record. So the mark, `Inode.locked_among`, lists the writer and the devices whose promises it needed.
"""

from collections.abc import Callable, Container, Iterable

from oceanfs.volume.inode import Ino

TAG_BYTES = 4
"""A device's tag is the start of its id."""
MAX_DEVICES = 64
"""No more fit in an inode."""


def mark_for(devices: Iterable[bytes]) -> bytes:
    return b"".join(device[:TAG_BYTES] for device in devices)[: MAX_DEVICES * TAG_BYTES]


def narrowed(mark: bytes, other: bytes) -> bytes:
    """Returns the mark of content with both changes: the first one's writer, and the devices that both list."""
    return mark[:TAG_BYTES] + b"".join(tag for tag in _tags(mark)[1:] if tag in _tags(other))


def excluded_each_other(one: bytes, other: bytes) -> bool:
    """Whether the writers of two marks each needed the other's promise for their locks."""
    return one[:TAG_BYTES] in _tags(other) and other[:TAG_BYTES] in _tags(one)


def _tags(mark: bytes) -> list[bytes]:
    return [mark[at : at + TAG_BYTES] for at in range(0, len(mark), TAG_BYTES)]


class RangeLockedFiles:
    """The files that are open to write, and of which a program has locked a part exclusively."""

    def __init__(self) -> None:
        self.devices: Callable[[], Iterable[bytes]] = tuple
        """Returns this device's id, and then those of the devices whose promises a lock now needs."""
        self._marks: dict[Ino, bytes | None] = {}
        """The mark for all that was written of each file since it was last shared, if anything was."""

    def __contains__(self, ino: Ino) -> bool:
        return ino in self._marks

    def add(self, ino: Ino) -> None:
        self._marks.setdefault(ino, None)

    def discard(self, ino: Ino) -> None:
        self._marks.pop(ino, None)

    def relocate(self, old: Ino, new: Ino) -> None:
        if old in self._marks:
            self._marks[new] = self._marks.pop(old)

    def mark_write(self, ino: Ino) -> bytes:
        """Returns the mark for a file's new content, which is empty for any other file."""
        if ino not in self._marks:
            return b""
        now, earlier = mark_for(self.devices()), self._marks[ino]
        mark = self._marks[ino] = now if earlier is None else narrowed(now, earlier)
        return mark

    def note_shared(self, ino: Ino) -> None:
        if ino in self._marks:
            self._marks[ino] = None

    def note_published(self, withheld: Container[Ino]) -> None:
        self._marks = {ino: mark if ino in withheld else None for ino, mark in self._marks.items()}
