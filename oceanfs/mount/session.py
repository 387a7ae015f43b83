"""Runs one mount, from its start to its end."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import cast

import pyfuse3
import trio

from oceanfs.filesystem.shown_folder import ShownFolder
from oceanfs.mount.apparmor import refusal_at
from oceanfs.mount.bursts import serving_in_bursts
from oceanfs.mount.preflight import FUSERMOUNT, CannotMount
from oceanfs.mount.section import MountOptions, MountParts, MountSection
from oceanfs.volume.inode import Owner

log = logging.getLogger(__name__)

MAX_REQUESTS = 1000
"""How many requests are served at once. Reads that wait for a peer each take one, and must not starve the rest."""
LAST_REQUESTS_S = 2
READ_AHEAD_KIB = 1024


class MountSession:
    """One FUSE mount of a folder, and of the folders that are nested in it."""

    def __init__(self, folder: ShownFolder, options: MountOptions) -> None:
        self.options = options
        parts = self._parts = MountParts(options, Owner(os.getuid(), os.getgid()))
        self._top, self._notifications, self._helper = MountSection(folder, parts), parts.notifications, parts.helper
        self._scope = trio.CancelScope()
        self._is_detached = False
        self.ended = trio.Event()

    def attach(self) -> None:
        options = self.options
        flags = {"default_permissions", "noatime", "nosuid", "nodev", "subtype=oceanfs", f"fsname={options.source}"}
        flags |= {"allow_other"} if options.allow_other else set()
        flags |= {"ro"} if options.read_only else set()
        try:
            pyfuse3.init(cast(pyfuse3.Operations, self._parts.router), str(options.mountpoint), flags)
        except RuntimeError:
            raise CannotMount(
                refusal_at(options.mountpoint)
                or f"The kernel refused to mount on {str(options.mountpoint)!r}; daemon.log in the state directory has "
                "its reason."
            ) from None
        self._top.open()

    async def serve(self) -> None:
        """Serves requests until the mount has ended, whoever ended it."""
        try:
            with self._scope, serving_in_bursts():
                async with self._parts.raw.routing(), trio.open_nursery() as nursery:
                    for task in (self._notifications.run, self._top.run, self._tune):
                        nursery.start_soon(task)
                    await pyfuse3.main(max_tasks=MAX_REQUESTS)
                    nursery.cancel_scope.cancel()
        except Exception:
            log.exception("the mount failed")
        finally:
            with trio.CancelScope(shield=True):
                await self._notifications.close()
            pyfuse3.close(unmount=not self._is_detached)
            self._top.close()
            with trio.CancelScope(shield=True):
                await self._helper.stop()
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
        await self._top.operations.initialised.wait()  # The reply to INIT would reset the read-ahead.
        _widen_read_ahead(self.options.source)

    async def _cut_off(self) -> None:
        self._top.write_back_all()
        await self._notifications.close()
        self._is_detached = self._is_detached or await self._run_fusermount("-uz")
        if not self.ended.is_set():
            pyfuse3.terminate()
            self._scope.deadline = trio.current_time() + LAST_REQUESTS_S

    async def _run_fusermount(self, flag: str) -> bool:
        command = [FUSERMOUNT, flag, "--", str(self.options.mountpoint)]
        async with self._helper.stopped():
            return (await trio.run_process(command, capture_stderr=True, check=False)).returncode == 0


def _widen_read_ahead(source: str) -> None:
    """Raises the kernel's 128 KiB read-ahead, as only root may. The mount table saves a `stat` of this very mount."""
    with suppress(OSError):
        for line in Path("/proc/self/mountinfo").read_bytes().splitlines():
            if f" - fuse.oceanfs {source} ".encode() in line:
                Path("/sys/class/bdi", line.split()[2].decode(), "read_ahead_kb").write_text(str(READ_AHEAD_KIB))
