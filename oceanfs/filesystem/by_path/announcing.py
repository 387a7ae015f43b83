"""Tells the mount of a change that did not come through it, so that its caches, watchers and editors learn of it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.programs import MAX_ANNOUNCEMENT_S
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.workspace.view_steps import ArrivedFile
from oceanfs.workspace.workspace import Workspace


class Announcer:
    """Works out what an operation changed by looking at its names before and after it."""

    def __init__(self, workspace: Workspace) -> None:
        self._view, self._layers, self._device = workspace.view, workspace.working.layers, workspace.device_name

    @contextmanager
    def changing_names(self, *links: Link) -> Iterator[None]:
        if not self._view.front_ends:
            yield
            return
        before = {link: self._layers.lookup(*link) for link in links}
        old = {ino: self._named(ino) for ino in (*before.values(), *(link.parent for link in links)) if ino}
        yield
        after = {link: self._layers.lookup(*link) for link in links}
        changes = {ino: InodeChange(ino, old.get(ino), self._named(ino)) for ino in (*old, *after.values()) if ino}
        arrived = []
        for link in links:
            if (was := before[link]) == (now := after[link]):
                continue
            if was is not None:
                changes[was].unlinked.append(link)
            if now is not None:
                changes[now].linked.append(link)
                new, replaced = changes[now].new, None if was is None else old[was]
                if new is not None and new.is_file and (replaced is None or replaced.content != new.content):
                    arrived.append(ArrivedFile(link, now, new, replaced))
        self._view.tell_of([each for each in changes.values() if each.old or each.new], arrived, self._device)

    @contextmanager
    def changing_attributes(self, ino: Ino, xattr: bytes) -> Iterator[None]:
        old = self._named(ino)
        yield
        if self._view.front_ends:
            self._view.tell_of([InodeChange(ino, old, self._named(ino), xattrs={xattr: None})], [], self._device)

    async def until_told(self) -> None:
        if self._view.steps:
            with trio.move_on_after(MAX_ANNOUNCEMENT_S):
                await self._view.until_announced()

    def _named(self, ino: Ino) -> Inode | None:
        with suppress(MissingBlock):
            return None if self._layers.is_orphan(ino) else self._layers.tree_of(ino).inode(ino)
        return None
