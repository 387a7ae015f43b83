"""Tells when much of the volume has been deleted or rewritten at once, and which version was the last before that."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from oceanfs.btree.diff import Difference
from oceanfs.btree.tree import Tree
from oceanfs.volume.inode import Inode
from oceanfs.volume.keys import PREFIX_BYTES, KeyKind, key_for

MIN_FILES = 20
SHARE = 1 / 3
"""A mass change takes at least MIN_FILES files, which are this share of the volume's files or of its bytes."""
LULL_NS = 60 * 10**9
"""A wave of changes ends when no further file has been lost for this long."""
MAX_REMEMBERED = 500_000
COUNT_STEP_KEYS = 2048

_FIRST_KEY, _PAST_KEYS = key_for(1, KeyKind.INODE), b"\xff" * (PREFIX_BYTES + 1)


class Toll(NamedTuple):
    """The files of one version that have been deleted or rewritten since."""

    number: int
    files: int
    size_bytes: int


@dataclass(slots=True)
class Wave:
    """Losses that follow each other closely. Each lost file is whole in the versions from its making to its loss."""

    last_loss_ns: int = 0
    is_safeguarded: bool = False
    _lost: set[bytes] = field(default_factory=set)
    _losses_after: set[int] = field(default_factory=set)
    _made_in: dict[bytes, int] = field(default_factory=dict)
    _files: Counter[int] = field(default_factory=Counter)
    _sizes: Counter[int] = field(default_factory=Counter)
    """These two say how the toll of each version differs from that of the one before."""

    @property
    def lost_files(self) -> int:
        return len(self._lost)

    def is_over(self, time_ns: int) -> bool:
        return time_ns - self.last_loss_ns > LULL_NS or len(self._lost) + len(self._made_in) > MAX_REMEMBERED

    def note(self, differences: Iterable[Difference], before: int, after: int, time_ns: int) -> None:
        """Takes some of the differences between two versions."""
        for key, old, new in differences:
            if key[PREFIX_BYTES - 1] != KeyKind.INODE or key in self._lost:
                continue
            if old is None:
                self._made_in[key] = after
            elif (
                size_bytes := _size_if_lost(Inode.from_value(old), None if new is None else Inode.from_value(new))
            ) > 0:
                self._lost.add(key)
                self._losses_after.add(before)
                self.last_loss_ns = time_ns
                for number, sign in ((self._made_in.pop(key, 0), 1), (before + 1, -1)):
                    self._files[number] += sign
                    self._sizes[number] += sign * size_bytes

    def heaviest_toll(self) -> Toll:
        """Returns the toll of the version that has most of the lost files whole, just before it loses the first."""
        heaviest, files, size_bytes = Toll(0, 0, 0), 0, 0
        for number in sorted(self._files):
            if files > heaviest.files and number - 1 in self._losses_after:
                heaviest = Toll(number - 1, files, size_bytes)
            files, size_bytes = files + self._files[number], size_bytes + self._sizes[number]
        return heaviest


def _size_if_lost(old: Inode, new: Inode | None) -> int:
    return old.content.size_bytes if old.is_file and (new is None or new.content != old.content) else 0


class FileCount:
    """Counts the files of one version, only as far as it takes to tell whether a toll is a large share of them."""

    def __init__(self, number: int, tree: Tree) -> None:
        self.number, self._tree = number, tree
        self._files, self._size_bytes = 0, 0
        self._next_key: bytes | None = _FIRST_KEY

    def judge(self, toll: Toll) -> bool | None:
        """Returns whether the toll is a mass change, or counts some more and returns None."""
        if toll.files < SHARE * self._files and toll.size_bytes < SHARE * self._size_bytes:
            return False
        if self._next_key is None:
            return True
        files, size_bytes, next_key = 0, 0, None
        for count, (key, value) in enumerate(self._tree.scan(self._next_key, _PAST_KEYS)):
            if count == COUNT_STEP_KEYS:
                next_key = key
                break
            if key[PREFIX_BYTES - 1] == KeyKind.INODE and (size := _size_if_lost(Inode.from_value(value), None)):
                files, size_bytes = files + 1, size_bytes + size
        self._files, self._size_bytes, self._next_key = self._files + files, self._size_bytes + size_bytes, next_key
        return None
