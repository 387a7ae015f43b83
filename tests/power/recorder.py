"""A layer under the production code that lists every write point of a store, in order.

Names are found by looking at the directories at each call, so a file is noticed however it is made. LMDB writes from
C, so the index counts as one file that each commit replaces durably.
"""

import os
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from oceanfs.blocks.index import LmdbIndex

INDEX = "index"
_UNLINKED = -1


@dataclass(frozen=True, slots=True)
class Entry:
    """Makes a name, or with no file removes it."""

    directory: str
    name: str
    file: int | None


@dataclass(frozen=True, slots=True)
class Write:
    file: int
    offset: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Truncate:
    file: int
    size_bytes: int


@dataclass(frozen=True, slots=True)
class Sync:
    target: int | str
    """A file, or a directory."""


@dataclass(frozen=True, slots=True)
class IndexCommit:
    file: int
    data: bytes
    is_renamed: bool = False
    """A compacted copy has taken the file's place, so no crash can mix the two."""


class Recorder:
    def __init__(self, root, patch, promises):
        """All that is in `root` now counts as durable. `promises` tells what the product has said so far."""
        self._root, self._promises = root, promises
        self._numbers, self._files = count(), {}
        self.events, self.promises = [], []
        self._look()
        for (directory, name), file in self._files.items():
            path = root / directory / name
            data = (path / "data.mdb" if name == INDEX else path).read_bytes()
            self._note(IndexCommit(file, data) if name == INDEX else Write(file, 0, data))
            self._note(Sync(file))
        self._note(Sync("."))
        self._note(Sync("packs"))
        self.first_point = len(self.events)
        self._after(patch, os, "pwritev", lambda fd, parts, at: Write(self._target(fd), at, b"".join(parts)))
        self._after(patch, os, "ftruncate", lambda fd, size_bytes: Truncate(self._target(fd), size_bytes))
        self._after(patch, LmdbIndex, "save_frozen", self._index_commit)
        self._after(patch, LmdbIndex, "compact", lambda index: self._index_commit(index, is_renamed=True))
        for call in ("fsync", "fdatasync"):
            self._after(patch, os, call, lambda fd: Sync(self._target(fd)))
        for call in ("open", "unlink", "rmdir"):
            self._after(patch, os, call, lambda *arguments: None)

    def _after(self, patch, owner, call, describe):
        original = getattr(owner, call)

        def recorded(*arguments, **options):
            result = original(*arguments, **options)
            self._look()
            if (event := describe(*arguments)) is not None:
                self._note(event)
            return result

        patch.setattr(owner, call, recorded)

    def _note(self, event):
        self.events.append(event)
        self.promises.append(self._promises())

    def _look(self):
        present = {(directory, name) for directory in (".", "packs") for name in os.listdir(self._root / directory)}
        present -= {(".", "packs"), (".", "reserve")}
        for place in sorted(self._files.keys() - present):
            del self._files[place]
            self._note(Entry(*place, None))
        for place in sorted(present - self._files.keys()):
            self._files[place] = next(self._numbers)
            self._note(Entry(*place, self._files[place]))

    def _target(self, descriptor):
        path = Path(os.readlink(f"/proc/self/fd/{descriptor}")).relative_to(self._root.resolve())
        return str(path) if str(path) in (".", "packs") else self._files.get((str(path.parent), path.name), _UNLINKED)

    def _index_commit(self, index, is_renamed=False):
        return IndexCommit(self._files[".", INDEX], (self._root / INDEX / "data.mdb").read_bytes(), is_renamed)
