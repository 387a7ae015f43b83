"""Lets a shared directory be deleted on its owner's devices, while its guests keep their files.

`rm -r` deletes all that is in a directory, and only its last call shows that the directory itself was meant. So what a
program deletes, having listed the nested folder's root, is remembered. If it then removes the root, all that is put
back. Nothing is published while it is at work, so the guests see none of this.
"""

from contextlib import suppress
from dataclasses import dataclass, field

import trio

from oceanfs.btree.tree import Tree
from oceanfs.filesystem.processes import Process
from oceanfs.runtime.signal import Signal
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import is_local
from oceanfs.volume.records import Records
from oceanfs.workspace.workspace import Workspace

QUIET_S, MAX_HOLD_S = 0.5, 120
"""Publishing waits until the program has deleted nothing for the first of these, and at most for the second."""
REMEMBERED_S = 30
"""A longer pause, as at a question of `rm -i`, ends the run."""


@dataclass(slots=True)
class _Run:
    saved: Records
    began_s: float
    last_s: float
    removed: list[tuple[Ino, Link]] = field(default_factory=list)


class RecursiveRemovals:
    """The deletions in one nested folder that may turn out to be part of deleting its directory."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._layers = workspace, workspace.working.layers
        self._listers: set[Process | None] = set()
        self._runs: dict[Process | None, _Run] = {}
        self._began = Signal()

    def note_root_listed(self, process: Process | None) -> None:
        self._listers.add(process)

    def forget(self, process: Process) -> None:
        self._listers.discard(process)

    def about_to_remove(self, link: Link, process: Process | None) -> None:
        if process not in self._listers or (ino := self._layers.lookup(*link)) is None:
            return
        now_s, home = trio.current_time(), self._layers.tree_of(ino)
        if (run := self._runs.get(process)) is None:
            run = self._runs[process] = _Run(Records(Tree(home.node_store)), now_s, now_s)
            self._began.fire()
        self._workspace.working.files.flush(ino)
        run.saved.adopt(ino, home)
        run.saved.copy_conflict(ino, home, ino)
        run.saved.draft.forget_recent()
        run.removed.append((ino, link))
        run.last_s = now_s
        self._workspace.publisher.hold_until(min(now_s + QUIET_S, run.began_s + MAX_HOLD_S))

    def undo(self, process: Process | None) -> None:
        """Puts back what the process has deleted, wherever the name is still free."""
        layers, run = self._layers, self._runs.pop(process, None)
        for ino, link in reversed(run.removed) if run else ():
            home = layers.local if is_local(ino) else layers.shared
            with suppress(OSError), layers.change():
                if run is not None and home.entry(*link) is None and layers.inode(link.parent).is_directory:
                    if ino not in home:
                        layers.orphans.erase(ino)
                        home.adopt(ino, run.saved)
                        home.copy_conflict(ino, run.saved, ino)
                    if not (home[ino].is_directory and home[ino].links):
                        layers.link(ino, link, None)

    async def expire(self) -> None:
        """Keeps the blocks of what was deleted for as long as that may be put back."""
        while True:
            await self._began.until(lambda: self._runs)
            with self._workspace.holding(
                lambda: [ref for run in self._runs.values() for ref in run.saved.draft.refs()]
            ):
                while self._runs:
                    await trio.sleep(1)
                    since_s = trio.current_time() - REMEMBERED_S
                    live = ((who, run) for who, run in self._runs.items() if not (who and who.is_forgotten))
                    self._runs = {who: run for who, run in live if run.last_s > since_s}
