"""Finds what a file of ours would be without the uncommitted change that the writer's earlier updates brought into it.

In doubt it is left as it is, and then shows as changed.
"""

from contextlib import suppress
from functools import cached_property
from itertools import islice

from oceanfs.merge.sides import Sides
from oceanfs.merge.units.git.divergence import Divergence
from oceanfs.merge.units.git.entries import SUBMODULE, Entry, UnreadableRepository
from oceanfs.merge.units.git.index import UNMERGED
from oceanfs.volume.inode import Content, Ino, Inode

MAX_RENAME_SOURCES = 16


class ChangeRemover:
    """Takes the writer's uncommitted changes back out of our files."""

    def __init__(self, sides: Sides, divergence: Divergence) -> None:
        self._sides, self._divergence = sides, divergence
        self._was, self._mine = divergence.was, divergence.mine

    def our_file(self, place: bytes, path: bytes, copies: list[Ino]) -> Inode | None:
        """Returns our file at `place` without the writer's change at `path`. `copies` are its conflict copies of it."""
        mine, seen, earlier = self._mine.files.file(place), self._was.files.file(path), self._sides.earlier
        with suppress(UnreadableRepository):
            committed = self._divergence.in_seen_commit(path)
            if not self._was.has_own_change(path, committed):
                return mine
            copy = next((each for each in copies if each in earlier and earlier[each].content == _content(seen)), None)
            if copy is not None:
                seen = earlier.base(copy)  # what had been merged in when the rest clashed
                if seen is None or self._was.holds(path, seen, committed):
                    return mine
            return self._without(place, mine, path, seen, committed)
        return mine

    def has_taken_back(self, path: bytes) -> bool:
        """Whether our file lacks an uncommitted change that both sides had, and that the writer has now committed."""
        divergence, mine, seen = self._divergence, self._mine.files.file(path), self._was.files.file(path)
        committed, theirs = divergence.in_our_commit(path), divergence.other.files.file(path)
        if _content(mine) == _content(seen) or not self._was.has_own_change(path, committed):
            return False
        if self._mine.holds(path, own := self.our_file(path, path, []), committed):
            return True
        if mine is None or theirs is None or committed is None or own != mine:
            return False
        return self._merged(path, divergence.from_git(path, committed, mine), mine, theirs) not in (None, mine.content)

    def _without(
        self, place: bytes, mine: Inode | None, path: bytes, seen: Inode | None, committed: Entry | None
    ) -> Inode | None:
        staged, from_git = self._mine.index.entry(place), self._divergence.from_git
        if staged == UNMERGED or (staged and staged.mode == SUBMODULE) or self._mine.holds(place, mine, staged):
            return mine
        if _content(mine) == _content(seen):
            return None if staged is None else from_git(place, staged, mine)
        if mine is None or seen is None:
            return mine
        if staged is None:
            return None if any(self._is_only_moved(source, mine, seen) for source in self._rename_sources) else mine
        if committed is None:
            return mine
        base, stored = from_git(path, committed, seen), from_git(place, staged, mine)
        # If those two clash, we have committed part of what the writer went on from, and its file stands for both.
        both = self._merged(place, base, stored, seen) or seen.content
        if (content := self._merged(place, seen.rewritten(both, 0), mine, stored)) is None:
            return mine
        return (stored if seen.mode != base.mode else mine).rewritten(content, 0)

    @cached_property
    def _rename_sources(self) -> list[bytes]:
        """The files that we have changed, and that the writer may have renamed with our change in them."""
        mine, divergence = self._mine, self._divergence
        gone = (path for path in sorted(divergence.committed) if mine.files.ino(path) is None)
        changed = (path for path in gone if mine.index.entry(path) not in (None, divergence.in_seen_commit(path)))
        return list(islice(changed, MAX_RENAME_SOURCES))

    def _is_only_moved(self, source: bytes, mine: Inode, seen: Inode) -> bool:
        committed, staged = self._divergence.in_seen_commit(source), self._mine.index.entry(source)
        if committed is None or staged is None or staged == UNMERGED:
            return False
        base, stored = (self._divergence.from_git(source, entry, mine) for entry in (committed, staged))
        return self._merged(source, base, stored, seen) == mine.content

    def _merged(self, path: bytes, base: Inode, one: Inode, other: Inode) -> Content | None:
        if base.content in (one.content, other.content):
            return other.content if base.content == one.content else one.content
        return self._sides.contents.merged(path.rpartition(b"/")[2], base, one, other)


def _content(inode: Inode | None) -> Content | None:
    return None if inode is None else inode.content
