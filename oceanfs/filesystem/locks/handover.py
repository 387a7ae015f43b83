"""Publishes what programs here wrote under a lock, when another device asks for it. Until then a lock costs nothing."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from oceanfs.blocks.space import DiskFull
from oceanfs.filesystem.locks.open_files import OpenFiles, is_plain
from oceanfs.filesystem.locks.repositories import until_git_is_done
from oceanfs.filesystem.locks.written_files import WrittenFiles
from oceanfs.history.vector import Vector
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.inode import Ino
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

MAX_KEYS = 8192
"""Past this many, the key that was used longest ago is counted among all those that are not known."""
MAX_USERS = 256
"""The most nodes, and the most process groups, that are remembered for one key. The latest stay."""


@dataclass(eq=False, slots=True)
class _Use:
    """The use of a file's locks since the last hand-over."""

    nodes: dict[int, None] = field(default_factory=dict)
    groups: dict[int, None] = field(default_factory=dict)

    def add(self, nodes: list[int], groups: list[int]) -> None:
        for known, new in ((self.nodes, nodes), (self.groups, groups)):
            for each in new:
                known[each] = known.pop(each, None)
            while len(known) > MAX_USERS:
                del known[next(iter(known))]


class Handover:
    """Remembers which files' locks were used here, so that the taker of any other waits for none of these writes."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._working, self._publisher = workspace, workspace.working, workspace.publisher
        self._by_key: dict[bytes, _Use | Vector] = {}
        """For each key, its use or else the state that was last handed over."""
        self._unknown: _Use | Vector = _Use() if self._working.is_dirty else self._publisher.seen
        """The same for keys that are forgotten, as all of an earlier run's are."""
        self.written = WrittenFiles()

    def note_use(self, keys: tuple[bytes, ...], nodes: list[int], groups: list[int]) -> None:
        for key in keys:
            use = self._by_key[key] = _continued(self._by_key.pop(key, None))
            use.add(nodes, groups)
        while len(self._by_key) > MAX_KEYS:
            self._unknown = _continued(self._unknown)
            if isinstance(oldest := self._by_key.pop(next(iter(self._by_key))), _Use):
                self._unknown.add(list(oldest.nodes), list(oldest.groups))

    async def writes(self, keys: tuple[bytes, ...], files: OpenFiles | None, is_busy: Callable[[int], bool]) -> Vector:
        """Returns a state with all that was written under these keys. A node that `is_busy` is under another lock."""
        states = {key: self._by_key[key] for key in keys if key in self._by_key}
        unknown, found = self._unknown, [*states.values(), *[self._unknown] * (len(states) < len(keys))]
        if not (uses := [each for each in found if isinstance(each, _Use)]):
            writes = Vector()
            for each in found:
                writes = writes.joined(each) if isinstance(each, Vector) else writes
            seen = self._publisher.seen  # This device's counter goes down when unsent updates are joined.
            return Vector({writer: min(counter, seen[writer]) for writer, counter in writes.counters.items()})
        self._by_key |= dict.fromkeys(states, underway := Vector())  # A use meanwhile takes its place.
        self._unknown = underway if unknown in uses else unknown
        self.written.add(keys, await self._publish(uses, files, is_busy))
        writes = self._publisher.seen
        self._by_key |= {key: writes for key in states if self._by_key.get(key) is underway}
        self._unknown = writes if self._unknown is underway else self._unknown
        return writes

    async def _publish(self, uses: list[_Use], files: OpenFiles | None, is_busy: Callable[[int], bool]) -> list[Ino]:
        """Returns the open files whose mapped pages, which may be older than the unlock, were written only now."""
        nodes, groups = {each for use in uses for each in use.nodes}, {each for use in uses for each in use.groups}
        retrying, recent, mapped = self._workspace.fetcher.retrying, self._working.files.recent_writes, list[Ino]()
        try:
            if files is not None and nodes:
                for node in await retrying(self._written, files, nodes, groups, is_busy):
                    began_at = recent.count
                    await files.drop_pages(node)
                    mapped += {files.nodes.ino(node)}.intersection(recent.since(began_at))
                    await retrying(self._working.finish, files.nodes.ino(node))
                await until_git_is_done(self._workspace, files, nodes)
            await retrying(self._publisher.publish)
        except (DiskFull, Unavailable) as error:  # Refusing for ever would stop the other devices too.
            log.warning("a lock was handed over without what was written under it: %s", error)
        return mapped

    def _written(
        self, files: OpenFiles, nodes: set[int], groups: set[int], is_busy: Callable[[int], bool]
    ) -> list[int]:
        working, opened = self._working, self._working.files.open
        guarded = files.guarded(nodes, groups, lambda ino: ino in opened and opened[ino].overwriting)
        return [node for node, ino in guarded.items() if is_plain(working, ino) and not is_busy(node)]


def _continued(state: _Use | Vector | None) -> _Use:
    return state if isinstance(state, _Use) else _Use()
