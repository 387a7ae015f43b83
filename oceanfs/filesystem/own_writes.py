"""Tells the screen what programs here have written in git's files, so that it takes effect without being accepted.

Each change is judged in the request that makes it, so nothing of another device's can come between. A program that
rewrites a configuration copies the held lines as the comments that it was shown. Those are stored as they were.
"""

import time
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress

from oceanfs.blocks.cache import Cache
from oceanfs.blocks.names import MissingBlock
from oceanfs.screening.git_config import commented_out, lines_in
from oceanfs.screening.git_files import GitFile
from oceanfs.screening.screen import EXECUTABLE, Screen, held_lines, is_judged_by_entry
from oceanfs.volume.inode import Content, Ino, Inode, Link
from oceanfs.volume.working import Attributes, WorkingCopy

MAX_OWN_FILES, MAX_HELD_LINES_BYTES = 4096, 4 << 20


class OwnWrites:
    """Follows the mount's changes to the files that have a role in git, and to those that may be renamed into one."""

    def __init__(self, working: WorkingCopy, screen: Screen) -> None:
        self._working, self._layers, self._screen, self._files = working, working.layers, screen, screen.present
        self._being_made: dict[Hashable, Ino] = {}
        """The new files that their maker still has open to overwrite, which keeps other devices' content out."""
        self._made: Cache[Ino, Content] = Cache(MAX_OWN_FILES)
        self._originals: Cache[bytes, bytes] = Cache(MAX_HELD_LINES_BYTES)
        """For each comment that has stood for a held line, that line."""

    def note_creation(self, handle: Hashable, ino: Ino) -> None:
        self._being_made[handle] = ino

    def note_close(self, handle: Hashable) -> None:
        if (ino := self._being_made.pop(handle, None)) is not None:
            with suppress(MissingBlock, OSError):
                self._made.put(ino, self._inode(ino).content, 1)

    def note_symlink(self, ino: Ino) -> None:
        with suppress(MissingBlock, OSError):
            self._made.put(ino, self._inode(ino).content, 1)
            self._trust_all(ino)

    def note_shown(self, ino: Ino) -> dict[int, bytes]:
        """Remembers the lines that a file is shown without, and returns them by offset."""
        lines = held_lines(self._screen.held(self._files, ino, self._inode(ino)))
        for line in lines.values():
            self._originals.put(commented_out(line, [0]), line, len(line))
        return lines

    @contextmanager
    def changing(self, ino: Ino) -> Iterator[None]:
        """Surrounds a change of a file's content or mode."""
        if not (roles := self._files.roles(ino, self._layers.inode(ino))):
            yield
            return
        before, held = self._inode(ino), self.note_shown(ino)
        kept = [each for each in roles if is_judged_by_entry(each, before) or self._screen.is_cleared(each, before)]
        was_held_hook = self._screen.is_held_hook(self._files, ino, before)
        yield
        with suppress(MissingBlock, OSError):  # The change is made, and what is not trusted is only held.
            after = self._inode(ino)
            if was_held_hook:
                # An editor may write it all back, which must not make it run. Nor must `chmod` stop it elsewhere.
                mode = after.mode | before.mode & EXECUTABLE if after.content.size_bytes else after.mode & ~EXECUTABLE
                self._working.set_attributes(ino, Attributes(mode), after.ctime_ns)
            for file in kept:
                if not (held and not is_judged_by_entry(file, after)):
                    self._trust(file, held)

    @contextmanager
    def renaming(self, old: Link, new: Link) -> Iterator[None]:
        """Surrounds a rename. Only a file that was made here is trusted under its new name."""
        if not self._screen.is_on or (ino := self._layers.lookup(*old)) is None:
            yield
            return
        is_own = ino in self._being_made.values() or self._made.get(ino) == self._inode(ino).content
        if (replaced := self._layers.lookup(*new)) is not None:
            self.note_shown(replaced)
        yield
        self._files.forget_name(old, ino)
        with suppress(MissingBlock, OSError):
            if is_own and (named := self._layers.lookup(*new)) is not None:
                self._trust_all(named)

    def _trust_all(self, ino: Ino) -> None:
        for file in self._files.roles(ino, self._layers.inode(ino)):
            self._trust(file, {})

    def _trust(self, file: GitFile, held: dict[int, bytes]) -> None:
        """`held` has the lines that were held before the change. Those that it has not overwritten still are."""
        if not is_judged_by_entry(file, inode := self._inode(file.ino)):
            self._screen.trust_file(file, inode)
            return
        stored = self._screen.text_of(inode)
        written = commented_out(stored, (at for at, line in held.items() if stored[at : at + 1] == line[:1]))
        self._screen.trust(each.digest for each in self._screen.held_entries(self._files, file, written))
        for offset, line in lines_in(stored):
            if (original := self._originals.get(line)) is not None:
                self._working.write(file.ino, offset, original[:1], time.time_ns())
        self._working.files.flush(file.ino)

    def _inode(self, ino: Ino) -> Inode:
        self._working.files.flush(ino)
        return self._layers.inode(ino)
