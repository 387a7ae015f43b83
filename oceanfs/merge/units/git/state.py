"""Reads git's own directory as git would."""

import re
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from oceanfs.blocks.cache import Cache
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.git import layout
from oceanfs.merge.units.git.entries import Oid, UnreadableRepository, is_oid, is_safe_path
from oceanfs.merge.units.git.index import GitIndex, parse_index
from oceanfs.merge.units.git.layout import Part, part_of
from oceanfs.volume.inode import Content
from oceanfs.volume.units.repository import HEAD, INDEX, is_git_directory

MAX_FILE_BYTES = 128 << 20
"""This limits an index, a log or a list of refs."""

_SYMBOLIC = b"ref: "
_PACKED = re.compile(rb"([0-9a-f]{40,64}) ([^\n]+)\n(?:\^[0-9a-f]{40,64}\n)?")
_BARE = re.compile(rb"^\s*bare\s*=\s*true\s*$", re.IGNORECASE | re.MULTILINE)
_SHA256 = re.compile(rb"^\s*objectformat\s*=\s*sha256\s*$", re.IGNORECASE | re.MULTILINE)

_indexes: Cache[tuple[Content, int], GitIndex] = Cache(32 << 20)
"""Parsed indexes are cached, since one update's `after` is the next one's `before`."""


class Head(NamedTuple):
    """Where a checkout stands."""

    branch: bytes | None
    """The full name of the ref, or None if it is detached."""
    tip: Oid | None
    operation: frozenset[tuple[bytes, Content]]
    """The files of a merge, a rebase or the like that is in progress."""


class GitState:
    """Git's own directory, on one side of a merge."""

    def __init__(self, files: Directory) -> None:
        self.files = files

    @property
    def is_repository(self) -> bool:
        return self.files.top is not None and is_git_directory(self.files.records, self.files.top)

    def is_bare_at(self, checkout: bytes) -> bool:
        """Whether this checkout has a `HEAD` but no files."""
        return checkout == layout.MAIN and _BARE.search(self.read(layout.CONFIG)) is not None

    def read(self, path: bytes) -> bytes:
        if (content := self.files.content(path)) is not None and content.size_bytes > MAX_FILE_BYTES:
            raise UnreadableRepository("One of git's files is too large.")
        return self.files.read(path, MAX_FILE_BYTES)

    @cached_property
    def oid_bytes(self) -> int:
        return 32 if _SHA256.search(self.read(layout.CONFIG)) else 20

    @cached_property
    def packed(self) -> dict[bytes, re.Match[bytes]]:
        """The lines of each packed ref. The first group is its tip."""
        if self.files.has_directory(b"reftable"):
            raise UnreadableRepository("The refs are kept in a reftable.")
        data, lines = self.read(layout.PACKED_REFS), {}
        at = data.find(b"\n") + 1 if data.startswith(b"#") else 0
        while line := _PACKED.match(data, at):
            lines[line[2]], at = line, line.end()
        if at != len(data):
            raise UnreadableRepository("The packed refs are damaged.")
        return lines

    def loose(self, ref: bytes) -> bytes | None:
        return None if self.files.file(ref) is None else self.read(ref).strip()

    def packed_tip(self, ref: bytes) -> Oid | None:
        return self.packed[ref][1] if ref in self.packed else None

    def tip(self, ref: bytes) -> bytes | None:
        """Returns a ref's value. That of a loose ref is whatever it holds, such as the name of another."""
        packed, loose = self.packed_tip(ref), self.loose(ref)
        return packed if loose is None else loose

    @cached_property
    def refs(self) -> dict[bytes, bytes]:
        names = sorted(name for name in {*self.packed, *self.files.contents(b"refs")} if is_ref(name))
        return {name: tip for name in names if (tip := self.tip(name)) is not None}

    def checkouts(self) -> list[bytes]:
        return [layout.MAIN, *(b"worktrees/" + name + b"/" for name in self.files.names(b"worktrees"))]

    def head(self, checkout: bytes) -> Head | None:
        if (value := self.loose(checkout + HEAD)) is None:
            return None
        branch = value.removeprefix(_SYMBOLIC) if value.startswith(_SYMBOLIC) else None
        if (tip := value if branch is None else self.tip(branch)) is not None and not is_oid(tip):
            raise UnreadableRepository("HEAD does not lead to a commit.")
        own, operation = self.files.at(checkout), dict[bytes, Content]()
        for name in layout.OPERATIONS:
            operation |= {name: content} if (content := own.content(name)) else own.contents(name)
        return Head(branch, tip, frozenset(operation.items()))

    def index(self, checkout: bytes) -> GitIndex:
        key = self.files.content(checkout + INDEX) or Content(), self.oid_bytes
        if (index := _indexes.get(key)) is None:
            index = parse_index(self.read(checkout + INDEX), self.oid_bytes)
            _indexes.put(key, index, 8 * key[0].size_bytes + 1)
        return index

    def stages_the_same_as(self, other: "GitState", checkout: bytes) -> bool:
        if self.files.content(checkout + INDEX) == other.files.content(checkout + INDEX):
            return True
        return self.index(checkout).staged == other.index(checkout).staged

    def is_remnant_of(self, whole: "GitState") -> bool:
        """Whether this is `whole` in the midst of being deleted: nothing is new, and a file that git needs is gone."""
        needed = list(layout.NEVER_DELETED)
        with suppress(UnreadableRepository):
            branch = (whole.loose(HEAD) or b"").removeprefix(_SYMBOLIC)
            needed += [branch] if is_ref(branch) and self.tip(branch) != whole.tip(branch) else []
        if not (gone := [path for path in needed if whole.files.file(path) and not self.files.file(path)]):
            return False
        had = whole.fingerprint()
        return any(map(had.get, gone)) and self.fingerprint().items() <= had.items()

    def fingerprint(self) -> dict[bytes, object]:
        """Returns all that the directory holds, less what a read-only command may rewrite. It reads every inode."""
        found: dict[bytes, object] = dict(self.files.contents())
        for checkout in (each for each in self.checkouts() if each + INDEX in found):
            with suppress(UnreadableRepository):
                found[checkout + INDEX] = self.index(checkout).staged
        return found


def is_ref(name: bytes) -> bool:
    return name.startswith(b"refs/") and is_safe_path(name) and part_of(name) is Part.REFS
