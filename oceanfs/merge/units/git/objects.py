"""Reads the commits, trees and blobs of a repository."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

from oceanfs.merge.units.directory import Directory, joined
from oceanfs.merge.units.git.entries import EXECUTABLE, FILE, TREE, Entry, Oid, UnreadableRepository, is_oid
from oceanfs.volume.inode import Content

MAX_WALKED_COMMITS = 10_000
"""A commit that is not found within this many counts as not contained, which costs at worst a needless branch."""
CLOCK_SKEW_S = 24 * 3600
MAX_DEPTH = 512

_COMMIT, _TREE, _BLOB = 1, 2, 3
_EMPTY_TREES = (
    b"4b825dc642cb6eb9a060e54bf8d69288fbee4904",
    b"6ef19b41225c5369f1c104d45d8d85efa9b057b53b14b4b9b939dd74decc5321",
)
"""Git knows these without storing them."""


class _Commit(NamedTuple):
    tree: Oid
    parents: list[Oid]
    time_s: int


class Objects:
    """The objects in several states of one repository. An id means the same object in all of them."""

    def __init__(self, states: Sequence[Directory]) -> None:
        from oceanfs.merge.units.git import unpacking  # imported late, since dulwich is slow to load

        self._unpacking = unpacking
        self._stores, self._node_store = [state.at(b"objects") for state in states], states[0].records.node_store
        self._commits: dict[Oid, _Commit] = {}
        self._trees: dict[Oid, dict[bytes, Entry]] = {}

    def __contains__(self, oid: Oid) -> bool:
        return is_oid(oid) and (self._loose(oid) or self._pack_with(oid)) is not None

    def blob(self, oid: Oid) -> bytes:
        return self._read(oid, _BLOB)

    def entry(self, commit: Oid | None, path: bytes) -> Entry | None:
        """Returns what a commit has at a path, unless that is a directory. The commit None is empty."""
        entry = None if commit is None else Entry(TREE, self._commit(commit).tree)
        for name in path.split(b"/"):
            entry = self._children(entry).get(name)
        return _as_file(entry)

    def changed_paths(self, old: Oid | None, new: Oid | None) -> Iterator[bytes]:
        if old == new:
            return
        roots = (None if each is None else Entry(TREE, self._commit(each).tree) for each in (old, new))
        queue = [(b"", next(roots), next(roots))]
        while queue:
            path, one, other = queue.pop()
            if _as_file(one) != _as_file(other):
                yield path
            if path.count(b"/") > MAX_DEPTH:
                raise UnreadableRepository("A tree is too deep.")
            ones, others = self._children(one), self._children(other)
            names = sorted(name for name in ones | others if ones.get(name) != others.get(name))
            queue += [(joined(path, name), ones.get(name), others.get(name)) for name in names]

    def reaches(self, tips: Iterable[Oid | None], target: Oid | None, *, avoiding: Oid | None = None) -> bool:
        """Whether a commit is certainly one of these tips, or an ancestor of one."""
        if target in (tips := [tip for tip in tips if tip is not None]):
            return True
        if target is None or (found := self._commit_if_any(target)) is None:
            return False
        queue, seen = [(0, tip) for tip in sorted(tips)], {*tips, avoiding}
        while queue and len(seen) < MAX_WALKED_COMMITS:
            commit = self._commit_if_any(heapq.heappop(queue)[1])
            if commit is None or commit.time_s < found.time_s - CLOCK_SKEW_S:
                continue
            if target in commit.parents:
                return True
            for parent in (parent for parent in commit.parents if parent not in seen):
                seen.add(parent)
                heapq.heappush(queue, (-commit.time_s, parent))
        return False

    def time_of(self, tip: Oid) -> int | None:
        """Returns when a commit was made, in seconds, if it can be read."""
        return None if (commit := self._commit_if_any(tip)) is None else commit.time_s

    def first_commit(self, tip: Oid, max_commits: int) -> Oid | None:
        """Returns the root commit along the first parents, if it is within `max_commits`."""
        for _ in range(max_commits):
            if (commit := self._commit_if_any(tip)) is None or not commit.parents:
                return None if commit is None else tip
            tip = commit.parents[0]
        return None

    def has_had(self, tip: Oid | None, path: bytes, entry: Entry, max_commits: int) -> bool:
        """Whether one of the last `max_commits` along the first parents has this entry."""
        for _ in range(max_commits):
            if tip is None or (commit := self._commit_if_any(tip)) is None:
                break
            if self.entry(tip, path) == entry:
                return True
            tip = next(iter(commit.parents), None)
        return False

    def _commit_if_any(self, oid: Oid) -> _Commit | None:
        """Returns None for what is no readable commit, such as a tag, or a parent that a shallow clone lacks."""
        with suppress(UnreadableRepository):
            return self._commit(oid)
        return None

    def _commit(self, oid: Oid) -> _Commit:
        if oid not in self._commits:
            self._commits[oid] = _Commit(*self._unpacking.commit_fields(self._read(oid, _COMMIT), oid))
        return self._commits[oid]

    def _children(self, entry: Entry | None) -> dict[bytes, Entry]:
        if entry is None or entry.mode != TREE or entry.oid in _EMPTY_TREES:
            return {}
        if entry.oid not in self._trees:
            self._trees[entry.oid] = self._unpacking.tree_entries(self._read(entry.oid, _TREE), entry.oid)
        return self._trees[entry.oid]

    def _read(self, oid: Oid, wanted_type: int) -> bytes:
        if is_oid(oid) and (loose := self._loose(oid)) is not None:
            found_type, data = self._unpacking.loose_object(self._node_store, loose, oid)
        elif is_oid(oid) and (pack := self._pack_with(oid)) is not None:
            found_type, data = self._unpacking.packed_object(self._node_store, *pack, oid)
        else:
            raise UnreadableRepository("An object is not in the repository.")
        if found_type != wanted_type:
            raise UnreadableRepository("An object is of another type than its use.")
        return data

    def _loose(self, oid: Oid) -> Content | None:
        return next(filter(None, (store.content(oid[:2] + b"/" + oid[2:]) for store in self._stores)), None)

    def _pack_with(self, oid: Oid) -> tuple[Content, Content] | None:
        offset_in = partial(self._unpacking.offset_in_pack, self._node_store)
        return next((pack for pack in self._packs if offset_in(pack[0], oid) is not None), None)

    @cached_property
    def _packs(self) -> list[tuple[Content, Content]]:
        """The content of each pack's index, and of the pack."""
        packs = {}
        for directory in (store.at(b"pack") for store in self._stores):
            for stem in (name.removesuffix(b".idx") for name in directory.names() if name.endswith(b".idx")):
                if (index := directory.content(stem + b".idx")) and (pack := directory.content(stem + b".pack")):
                    packs[index] = pack
        return list(packs.items())


def _as_file(entry: Entry | None) -> Entry | None:
    if entry is None or entry.mode == TREE:
        return None
    is_file = entry.mode & ~0o777 == FILE & ~0o777  # early versions of git stored other permissions too
    return entry._replace(mode=EXECUTABLE if entry.mode & 0o100 else FILE) if is_file else entry
