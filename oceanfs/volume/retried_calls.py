"""Lets a call succeed on its second try, however quickly other devices replace its file.

A call by path is several requests: lookups, and then an open, say. If another device's change takes the inode away in
between, the answer is ESTALE, and the kernel walks the path again. It does that only once. So what the next lookups
find is kept through such a change, as it would be if it were open already.
"""

import time
from collections import deque

from oceanfs.volume.inode import Ino

RETRY_S = 10
"""The kernel's second try is taken to be over after this long."""
MAX_KEPT_INODES = 256


class RetriedCalls:
    """The inodes that were looked up while a call may have been on its second try."""

    def __init__(self) -> None:
        self._until_s = 0.0
        self._found: deque[Ino] = deque(maxlen=MAX_KEPT_INODES)

    def expect(self) -> None:
        """Notes that a request is being answered with ESTALE."""
        self._until_s = time.monotonic() + RETRY_S

    @property
    def is_expected(self) -> bool:
        if self._until_s and time.monotonic() > self._until_s:
            self._until_s = 0.0
            self._found.clear()
        return bool(self._until_s)

    def note_lookup(self, ino: Ino) -> None:
        if self.is_expected:
            self._found.append(ino)

    def found(self) -> set[Ino]:
        return set(self._found) if self.is_expected else set()
