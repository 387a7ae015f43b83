"""Runs one mount, from its start to its end."""

import logging
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import pyfuse3
import trio

from oceanfs.filesystem.locks.device_locks import DeviceLocks
from oceanfs.filesystem.locks.open_files import OpenFiles
from oceanfs.mount.apparmor import refusal_at
from oceanfs.mount.bursts import serving_in_bursts
from oceanfs.mount.extended_operations import ExtendedOperations
from oceanfs.mount.invalidation import Invalidator
from oceanfs.mount.locks import LockOperations
from oceanfs.mount.preflight import FUSERMOUNT, CannotMount
from oceanfs.mount.replay.replayer import Replayer
from oceanfs.mount.replay.router import ReplayRouter
from oceanfs.mount.strict import StrictOperations
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import Owner
from oceanfs.workspace.strict_calls import StrictCalls
from oceanfs.workspace.view_steps import ArrivedFile, ViewStep
from oceanfs.workspace.workspace import Workspace

log = logging.getLogger(__name__)

MAX_REQUESTS = 1000
"""How many requests are served at once. Reads that wait for a peer each take one, and must not starve the rest."""
LAST_REQUESTS_S = 2
READ_AHEAD_KIB = 1024


@dataclass(frozen=True, slots=True)
class MountOptions:
    """Where and how a volume is mounted."""

    mountpoint: Path
    source: str
    """The name that the mount table shows."""
    allow_other: bool
    read_only: bool
    strict: bool = False


class MountSession:
    """One FUSE mount of the workspace, to which it is a `FrontEnd`."""

    def __init__(
        self, workspace: Workspace, strict_calls: StrictCalls, locks: DeviceLocks, options: MountOptions
    ) -> None:
        self.options, self._workspace = options, workspace
        self._invalidator = Invalidator()
        owner = Owner(os.getuid(), os.getgid())
        self._operations = (
            StrictOperations(workspace, strict_calls, owner, self._invalidator)
            if options.strict
            else ExtendedOperations(workspace, owner, self._invalidator)
        )
        self._replayer = Replayer(
            workspace,
            self._invalidator,
            owner,
            options.mountpoint,
            allow_other=options.allow_other,
            is_read_only=options.read_only,
            is_strict=options.strict,
        )
        self._raw = self._operations.raw
        self._locks, self._confirm = locks, strict_calls.refresh if options.strict else None
        self._scope = trio.CancelScope()
        self._is_detached = False
        self.ended = trio.Event()

    def attach(self) -> None:
        options = self.options
        flags = {"default_permissions", "noatime", "subtype=oceanfs", f"fsname={options.source}"}
        flags |= {"allow_other"} if options.allow_other else set()
        flags |= {"ro"} if options.read_only else set()
        try:
            router = ReplayRouter(self._operations, self._replayer, self._invalidator)
            pyfuse3.init(cast(pyfuse3.Operations, router), str(options.mountpoint), flags)
        except RuntimeError:
            raise CannotMount(
                refusal_at(options.mountpoint)
                or f"The kernel refused to mount on {str(options.mountpoint)!r}; daemon.log in the state directory has "
                "its reason."
            ) from None
        self._workspace.attach(self, self._invalidator.nodes, shares_locks=options.strict)
        opened = OpenFiles(
            self._invalidator.nodes,
            self._operations.handles,
            self._invalidator.write_back,
            self._raw.are_queued,
            self._operations.programs.note_locked,
            extend=self._invalidator.extend,
        )
        self._file_locks = self._locks.attach(opened)
        LockOperations(self._raw, self._file_locks, self._confirm)

    def note_arrivals(self, step: ViewStep, arrivals: list[ArrivedFile]) -> None:
        self._operations.programs.saves.note_arrivals(step, arrivals)

    async def invalidate(self, changes: list[InodeChange]) -> None:
        await self._invalidator.show(changes)

    async def announce(self, step: ViewStep, changes: list[InodeChange]) -> None:
        await self._replayer.announce(step, changes)

    async def finish_step(self) -> None:
        await self._replayer.finish_step()

    async def until_watchers_told(self) -> None:
        await self._replayer.until_replayed()

    async def serve(self) -> None:
        """Serves requests until the mount has ended, whoever ended it."""
        try:
            with self._scope, serving_in_bursts():
                async with self._raw.routing(), trio.open_nursery() as nursery:
                    for task in (
                        self._invalidator.run,
                        self._replayer.run,
                        self._tune,
                        *self._operations.programs.tasks(),
                    ):
                        nursery.start_soon(task)
                    await pyfuse3.main(max_tasks=MAX_REQUESTS)
                    nursery.cancel_scope.cancel()
        except Exception:
            log.exception("the mount failed")
        finally:
            with trio.CancelScope(shield=True):
                await self._invalidator.close()
            pyfuse3.close(unmount=not self._is_detached)
            self._operations.programs.close()
            self._workspace.detach(self)
            self._locks.detach(self._file_locks)
            with trio.CancelScope(shield=True):
                await self._replayer.helper.stop()
            self.ended.set()

    async def unmount(self, *, force: bool) -> None:
        """Ends the mount. With `force` it ends a busy one too, whose programs get errors from then on."""
        if await self._run_fusermount("-u"):
            self._is_detached = True
        elif not force:
            raise CannotMount(
                f"{str(self.options.mountpoint)!r} is in use; close the programs and shells in it, or run "
                "`oceanfs-ctl stop` to end it regardless."
            )
        with trio.move_on_after(0.1 if self._is_detached else 0):
            await self.ended.wait()
        if not self.ended.is_set():  # it is busy, or lives on in another mount namespace
            await self._cut_off()
        await self.ended.wait()

    async def _tune(self) -> None:
        await self._operations.initialised.wait()  # The reply to INIT would reset the read-ahead.
        _widen_read_ahead(self.options.source)

    async def _cut_off(self) -> None:
        for node in self._operations.nodes_open_for_writing():
            self._invalidator.content_of(node)
        await self._invalidator.close()
        self._is_detached = self._is_detached or await self._run_fusermount("-uz")
        if not self.ended.is_set():
            pyfuse3.terminate()
            self._scope.deadline = trio.current_time() + LAST_REQUESTS_S

    async def _run_fusermount(self, flag: str) -> bool:
        command = [FUSERMOUNT, flag, "--", str(self.options.mountpoint)]
        async with self._replayer.helper.stopped():
            return (await trio.run_process(command, capture_stderr=True, check=False)).returncode == 0


def _widen_read_ahead(source: str) -> None:
    """Raises the kernel's 128 KiB read-ahead, as only root may. The mount table saves a `stat` of this very mount."""
    with suppress(OSError):
        for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
            if f" - fuse.oceanfs {source} ".encode() in line:
                Path("/sys/class/bdi", line.split()[2].decode(), "read_ahead_kb").write_text(str(READ_AHEAD_KIB))
