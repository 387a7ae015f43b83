"""Gives each new conflict to the user's resolvers, and tells the hook of those that remain.

A resolver need not be deterministic, so its result is an ordinary update, made after the conflict copy.
"""

import logging
import os
import re
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import trio

from oceanfs.blocks.names import Ref
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.merge.conflicts import OpenConflict, open_conflicts
from oceanfs.merge.contents import merge_stamp, write_content
from oceanfs.peers.peers import Peers
from oceanfs.runtime.tasks import Pause
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.companions import companions
from oceanfs.volume.extents import read_content
from oceanfs.volume.file_draft import SPILL_BYTES
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.inode import Content, ContentMark, Ino, Inode
from oceanfs.volume.records import Records
from oceanfs.workspace.command_edit import CommandEdit
from oceanfs.workspace.user_commands import MAX_OUTPUT_BYTES, CommandFailed, CommandRunner, as_argument, placeholders_in
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

QUIET_S = 0.2
"""Resolvers wait this long, since a conflict with half of a save goes away by itself within that time."""
HOOK_TIMEOUT_S = 30
MAX_RESOLVED_BYTES = MAX_OUTPUT_BYTES
HOOK_PLACEHOLDERS = ("path", "copy", "device")


@dataclass(frozen=True, slots=True)
class Resolver:
    """A command of the user's that merges the conflicts of the paths which match a pattern."""

    pattern: str
    command: tuple[str, ...]
    timeout_s: float


@dataclass(frozen=True, slots=True)
class _Case:
    original: Ino
    sides: tuple[Inode | None, Inode, Inode]
    """The base, our side and their side."""

    @property
    def stamp(self) -> bytes:
        return merge_stamp("resolver", self.sides)


class ResolverRunner:
    """Runs the resolvers and the conflict hook, whenever the tree that is shown has changed."""

    def __init__(
        self, store: Store, peers: Peers, workspace: Workspace, pause_reclaimer: Pause, runner: CommandRunner
    ) -> None:
        self._store, self._peers, self._workspace, self._pause_reclaimer = store, peers, workspace, pause_reclaimer
        self._runner, self._retrying = runner, workspace.fetcher.retrying
        self._resolvers: list[tuple[Ignores, Resolver]] = []
        self._hook: tuple[str, ...] = ()
        self._told = Table(store, "told", bool)
        self._tried: set[bytes] = set()
        self._examined: Ref | None = None
        self._stuck_at: int | None = None
        """The peers' revision at the last pass, if that pass needed a block that was out of reach."""
        self._running = trio.CancelScope()
        self._remaining: list[OpenConflict] | None = None
        """The conflicts that the resolvers last left, until the hook is told of them."""
        self.passes = 0

    def configure(self, resolvers: Sequence[Resolver], hook: tuple[str, ...]) -> None:
        if has_changed := list(resolvers) != [resolver for _, resolver in self._resolvers]:
            self._running.cancel()
        if has_changed or hook != self._hook:
            self._resolvers = [(Ignores([resolver.pattern]), resolver) for resolver in resolvers]
            self._hook, self._tried, self._examined = hook, set(), None
            self._workspace.changed.fire()

    @property
    def has_resolving_to_do(self) -> bool:
        workspace = self._workspace
        return bool(self._resolvers) and workspace.may_write and self._examined != workspace.working.base.root

    async def run(self) -> None:
        await trio.to_thread.run_sync(shutil.rmtree, self._runner.directory, True)
        working = self._workspace.working
        while True:
            await (self._workspace.changed | self._peers.changed).until(self._is_due)
            if await self._conflicts():
                await trio.sleep(QUIET_S)
            root, rules, peers_revision = working.base.root, self._resolvers, self._peers.revision
            self._stuck_at = None
            for conflict in (self._workspace.may_write and await self._conflicts()) or ():
                try:
                    await self._resolve(conflict)
                except Unavailable:
                    self._stuck_at = peers_revision
            if rules is self._resolvers:
                self._examined, self.passes = root, self.passes + 1
                self._workspace.changed.fire()
            is_final = (working.base.root == root and rules is self._resolvers) or not self._resolvers
            if self._hook and is_final and (conflicts := await self._conflicts()) is not None:
                self._remaining = conflicts
                self._workspace.changed.fire()

    async def run_hook(self) -> None:
        """Tells the hook of conflicts. It is a task of its own, so a slow hook holds up no resolver and no `sync`."""
        while True:
            await self._workspace.changed.until(lambda: self._remaining is not None)
            conflicts, self._remaining = self._remaining or [], None
            await self._tell(conflicts)

    def _is_due(self) -> bool:
        has_new_chance = self._stuck_at not in (None, self._peers.revision)
        has_news = self._examined != self._workspace.working.base.root
        return bool(self._resolvers or self._hook) and (has_news or has_new_chance)

    async def _conflicts(self) -> list[OpenConflict] | None:
        try:
            return await self._retrying(open_conflicts, Records(self._workspace.working.base))
        except Unavailable:
            return None

    async def _resolve(self, conflict: OpenConflict) -> None:
        self._running = trio.CancelScope()
        matching = (each for paths, each in self._resolvers if paths.match(conflict.path, is_directory=False))
        if (resolver := next(matching, None)) is None or conflict.copy_link is None or conflict.is_incomplete:
            return
        case = await self._retrying(_case, Records(self._workspace.working.base), conflict)
        if case is None or conflict.path + case.stamp in self._tried:
            return
        with self._pause_reclaimer(), self._runner.place() as place:
            edit = await self._retrying(CommandEdit, self._workspace)
            if await edit.do(_case, edit.records, conflict) != case:
                return
            try:
                with self._running:
                    data = await self._run(resolver, conflict.path, case, place)
                if self._running.cancelled_caught:
                    return
                self._workspace.require_room(len(data))
            except (CommandFailed, OSError) as failure:
                log.warning("the conflict copy of %s stays: %s", quoted(conflict.path), failure)
                self._tried.add(conflict.path + case.stamp)
                return
            await edit.do(_settle, edit.records, conflict, case, data)
            await edit.publish()
        log.info("%s resolved %s", resolver.command[0], quoted(conflict.path))

    async def _run(self, resolver: Resolver, path: bytes, case: _Case, place: Path) -> bytes:
        if any(side and side.content.size_bytes > MAX_RESOLVED_BYTES for side in case.sides):
            raise CommandFailed(f"resolvers take files of up to {MAX_RESOLVED_BYTES >> 20} MiB")
        extension = found[0].decode() if (found := re.search(rb"\.[A-Za-z0-9]{1,16}\Z", path)) else ""
        files = {name: place / (name + extension) for name in ("base", "ours", "theirs", "output")}
        for name, side in zip(files, case.sides, strict=False):
            content = Content() if side is None else side.content
            with files[name].open("wb") as file:
                for offset in range(0, content.size_bytes, SPILL_BYTES):
                    data = await self._retrying(read_content, self._workspace.node_store, content, offset, SPILL_BYTES)
                    await trio.to_thread.run_sync(file.write, data)
        values = {"path": as_argument(path), **{name: os.fsencode(file) for name, file in files.items()}}
        await self._runner.run(resolver.command, values, place, resolver.timeout_s)
        has_output = "output" in placeholders_in(resolver.command)
        return await trio.to_thread.run_sync(_result, files["output"] if has_output else place / "stdout", has_output)

    async def _tell(self, conflicts: list[OpenConflict]) -> None:
        """Runs the hook once for each conflict, even across restarts and renames."""
        by_key = {each.ino.to_bytes(8): each for each in conflicts}
        if settled := [self._told.delete(key) for key in self._told.keys_from() if key not in by_key]:
            self._store.write(settled)
        for key, conflict in by_key.items():
            if key not in self._told and (hook := self._hook):
                words = as_argument(conflict.path), as_argument(conflict.copy_path or b""), conflict.device.encode()
                if not placeholders_in(hook):
                    hook += tuple(f"{{{name}}}" for name in HOOK_PLACEHOLDERS)
                try:
                    with self._runner.place() as place:
                        values = dict(zip(HOOK_PLACEHOLDERS, words, strict=True))
                        await self._runner.run(hook, values, place, HOOK_TIMEOUT_S)
                except CommandFailed as failure:
                    log.warning("the conflict hook failed: %s", failure)
                self._store.write([self._told.put(key, True)])


def _case(records: Records, conflict: OpenConflict) -> _Case | None:
    """Returns what a resolver needs of the conflict, or None unless it is between two finished plain files."""
    original = records.entry(*conflict.link)
    if original is None or conflict.copy_link is None or records.entry(*conflict.copy_link) != conflict.ino:
        return None
    ours, theirs = records[original], records[conflict.ino]
    if not (ours.is_file and theirs.is_file) or (ours.marks | theirs.marks) & ContentMark.UNFINISHED:
        return None
    if companions(records, conflict.link) or companions(records, conflict.copy_link):
        return None
    return _Case(original, (records.base(conflict.ino), ours, theirs))


def _result(path: Path, may_be_empty: bool) -> bytes:
    """Reads a resolver's result. One that printed nothing has most likely edited an input, which is no result."""
    if not path.is_file() or not (may_be_empty or path.stat().st_size):
        raise CommandFailed("the resolver gave no result")
    if path.stat().st_size > MAX_RESOLVED_BYTES:
        raise CommandFailed(f"the resolver's result is over {MAX_RESOLVED_BYTES >> 20} MiB")
    return path.read_bytes()


def _settle(records: Records, conflict: OpenConflict, case: _Case, data: bytes) -> None:
    assert conflict.copy_link is not None
    now_ns, content = time.time_ns(), write_content(records.node_store, data)
    result = records[case.original].rewritten(content, ContentMark.NO_TEXT_MERGE.value)._replace(merged=case.stamp)
    records.put_inode(case.original, result._replace(mtime_ns=now_ns, ctime_ns=now_ns))
    records.remove(conflict.ino, conflict.copy_link, now_ns)
