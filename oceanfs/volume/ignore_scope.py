"""Finds which ignore patterns hold in a directory, and which of them decides on a name there.

The device's own patterns come first, then the volume's, and then, if the volume follows them, the `.gitignore` files
from the nearest up. As in git, those stop at the top of a repository, and never apply to git's own files.
"""

import enum
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from oceanfs.blocks.names import MissingBlock, Ref
from oceanfs.volume.files import Files
from oceanfs.volume.ignore import Ignores, Rule, lines_of, patterns_of
from oceanfs.volume.inode import ROOT, Ino
from oceanfs.volume.layers import Layers
from oceanfs.volume.settings import Setting, read_setting
from oceanfs.volume.units.repository import DOT_GIT, GIT_DIRECTORY_NAMES

GITIGNORE = b".gitignore"
MAX_GITIGNORE_BYTES = 1 << 20
"""The rest of a longer `.gitignore` is not read."""
REMEMBERED_GITIGNORES = 256


class PatternSource(enum.Enum):
    """Where a pattern comes from, in order of precedence."""

    DEVICE = enum.auto()
    VOLUME = enum.auto()
    GITIGNORE = enum.auto()


class PatternMatch(NamedTuple):
    """The pattern that decides whether a name is ignored."""

    rule: Rule
    source: PatternSource
    prefix: bytes
    """The path of the directory that the pattern starts from, with its last slash."""


class ScopeListing(NamedTuple):
    """What patterns need to know of a directory's entries."""

    has: Callable[[bytes], bool]
    gitignore: Callable[[], bytes]


class _Patterns(NamedTuple):
    ignores: Ignores
    source: PatternSource
    prefix: bytes = b""


class IgnoreScope(NamedTuple):
    """The ignore patterns that hold in one directory."""

    patterns: tuple[_Patterns, ...]
    """The list with the highest precedence comes first."""
    follows_gitignore: bool
    prefix: bytes = b""
    excluded_by: PatternMatch | None = None
    """The pattern that matches this directory, or one above it."""

    def decide(self, name: bytes, *, is_directory: bool) -> PatternMatch | None:
        """Returns the pattern that decides on a name, which may be one with a `!`."""
        scope = self.without_gitignore() if name == DOT_GIT else self
        if scope.excluded_by is not None:
            return scope.excluded_by
        for ignores, source, prefix in scope.patterns:
            if rule := ignores.last_match(self.prefix[len(prefix) :] + name, is_directory=is_directory):
                return PatternMatch(rule, source, prefix)
        return None

    def excluding(self, name: bytes, *, is_directory: bool) -> PatternMatch | None:
        decision = self.decide(name, is_directory=is_directory)
        return decision if decision is not None and decision.rule.excludes else None

    def below(self, name: bytes, listing: ScopeListing) -> "IgnoreScope":
        """Returns the scope of a subdirectory."""
        follows = self.follows_gitignore and name != DOT_GIT
        scope = IgnoreScope(self.patterns, follows, self.prefix + name + b"/", self.excluding(name, is_directory=True))
        return scope.without_gitignore() if name == DOT_GIT else scope.listed(listing)

    def listed(self, listing: ScopeListing) -> "IgnoreScope":
        """Returns this scope as the directory's own `.gitignore` and `.git` change it."""
        if not self.follows_gitignore:
            return self
        if all(map(listing.has, GIT_DIRECTORY_NAMES)):
            return self.without_gitignore()._replace(follows_gitignore=False)
        scope = self.without_gitignore() if listing.has(DOT_GIT) else self
        if scope.excluded_by is not None or not (text := listing.gitignore()):
            return scope
        own = _Patterns(_read_gitignore(text), PatternSource.GITIGNORE, self.prefix)
        return scope._replace(patterns=tuple(sorted((own, *scope.patterns), key=lambda each: each.source.value)))

    def without_gitignore(self) -> "IgnoreScope":
        is_lifted = self.excluded_by is not None and self.excluded_by.source is PatternSource.GITIGNORE
        patterns = tuple(each for each in self.patterns if each.source is not PatternSource.GITIGNORE)
        return self._replace(patterns=patterns, excluded_by=None if is_lifted else self.excluded_by)


class IgnoreScopes:
    """Finds the scopes of a working copy's directories. A changed setting counts once it is published."""

    def __init__(self, layers: Layers, files: Files) -> None:
        self._layers, self._files = layers, files
        self._read_at: Ref | None = None
        self._volume, self._follows_gitignore = Ignores(), False
        self._find_outer: Callable[[], IgnoreScope] | None = None
        self._outer = IgnoreScope((), False)

    def inherit(self, find_outer: Callable[[], IgnoreScope] | None) -> None:
        """Has a nested folder go on ignoring what its parent would in that place, whatever patterns a guest adds."""
        self._find_outer, self._outer = find_outer, IgnoreScope((), False)

    @property
    def follows_gitignore(self) -> bool:
        self._read_settings()
        return self._follows_gitignore

    def top(self, own: Ignores) -> IgnoreScope:
        """Returns the root's scope, before its entries are looked at. `own` are the device's patterns."""
        self._read_settings()
        if self._find_outer is not None:
            with suppress(MissingBlock):  # It is of the other volume, so no caller here could fetch it.
                self._outer = self._find_outer()
        prefix = self._outer.prefix
        above = (each for each in self._outer.patterns if each.prefix != prefix)  # The root has its own `.gitignore`.
        sources = (
            _Patterns(own, PatternSource.DEVICE, prefix),
            *above,
            _Patterns(self._volume, PatternSource.VOLUME, prefix),
        )
        patterns = sorted((each for each in sources if each.ignores), key=lambda each: each.source.value)
        return IgnoreScope(tuple(patterns), self._follows_gitignore, prefix, self._outer.excluded_by)

    def of(self, directory: Ino, own: Ignores) -> IgnoreScope:
        scope = self.top(own)
        if not (scope.patterns or scope.follows_gitignore):
            return scope
        links = list(self._layers.ancestry(directory))
        scope = scope.listed(self.listing(ROOT))
        for ino, link in reversed(list(zip([directory, *(link.parent for link in links)], links, strict=False))):
            scope = scope.below(link.name, self.listing(ino))
        return scope

    def listing(self, directory: Ino | None) -> ScopeListing:
        """Returns a directory's listing. That of None, a directory that is not there yet, is empty."""

        def find(name: bytes) -> Ino | None:
            return directory and self._layers.lookup(directory, name)

        def gitignore() -> bytes:
            if (ino := find(GITIGNORE)) is None or not self._layers.inode(ino).is_file:
                return b""
            return self._files.read(ino, 0, MAX_GITIGNORE_BYTES)

        return ScopeListing(lambda name: find(name) is not None, gitignore)

    def _read_settings(self) -> None:
        shared = self._layers.shared
        if self._read_at != shared.draft.base.root:
            self._volume = patterns_of(read_setting(shared, Setting.IGNORE))
            self._follows_gitignore = bool(read_setting(shared, Setting.GITIGNORE))
            self._read_at = shared.draft.base.root


@lru_cache(REMEMBERED_GITIGNORES)
def _read_gitignore(text: bytes) -> Ignores:
    return Ignores(lines_of(text))
