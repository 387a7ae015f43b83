"""The daemon's one mount, if it has one. FUSE is imported only on mounting, so that a server can do without it."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from oceanfs.api.lifecycle import Mount
from oceanfs.api.mount_table import mount_source, mounts
from oceanfs.api.status import Caution
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.mount.preflight import CannotMount, check_fuse, prepare_mountpoint
from oceanfs.statedir.directory import StateDirectory
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.inode import ROOT

if TYPE_CHECKING:
    from oceanfs.mount.session import MountSession

log = logging.getLogger(__name__)


class DaemonMount:
    """Mounts and unmounts one device's volume, one change at a time."""

    def __init__(self, state: StateDirectory, device: Device, nursery: trio.Nursery) -> None:
        self._state, self._device, self._nursery = state, device, nursery
        self._session: MountSession | None = None
        self._covers_files = False
        self._changing = trio.Lock()
        self.was_unmounted = trio.Event()
        """This is set when a mount ends, unless that is only a step of `retire`."""
        self._is_retiring = False

    @property
    def mountpoint(self) -> Path | None:
        return None if self._session is None or self._session.ended.is_set() else self._session.options.mountpoint

    @property
    def is_strict(self) -> bool:
        return self._session is not None and self.mountpoint is not None and self._session.options.strict

    @property
    def cautions(self) -> tuple[Caution, ...]:
        covered = Caution(
            "covered_files",
            f"Files were written to {self.mountpoint} as it was being mounted anew, and are not in the volume.",
            "Run `oceanfs-ctl unmount` to see them, and move them away.",
        )
        return (covered,) if self._covers_files and self.mountpoint is not None else ()

    async def mount(self, request: Mount) -> None:
        workspace, mountpoint, allow_other = (
            self._device.require_workspace(),
            Path(request.mountpoint),
            request.allow_other,
        )
        check_fuse(allow_other=allow_other)
        from oceanfs.mount.session import MountOptions, MountSession

        options = MountOptions(
            mountpoint, mount_source(self._state.path), allow_other, request.read_only, request.strict
        )
        async with self._changing:
            if self._session is not None and self.mountpoint is not None:
                if self._session.options == options:
                    return
                raise CannotMount(
                    f"This device is already mounted on {str(self.mountpoint)!r}"
                    + " with other options" * (self.mountpoint == mountpoint)
                    + "; run `oceanfs-ctl unmount` first."
                )
            with suppress(Unavailable):  # just after a join; a peer may yet come, so mount regardless
                await workspace.fetcher.retrying(workspace.working.stat, ROOT)
            mounted = [each.mountpoint for each in mounts()]
            prepare_mountpoint(mountpoint, self._state.path, mounted, allow_other=allow_other)
            os.makedirs(mountpoint, exist_ok=True)
            session = MountSession(
                workspace, self._device.require_strict_calls(), self._device.require_locks(), options
            )
            with os.scandir(mountpoint) as beneath:
                session.attach()
                self._covers_files = next(beneath, None) is not None
            self._session = session
            self._nursery.start_soon(self._serve, session)
        with suppress(OSError):
            self._state.last_mount.write_bytes(os.fsencode(mountpoint))
        log.info("mounted on %r", str(mountpoint))

    async def unmount(self, *, force: bool) -> bool:
        with trio.CancelScope(shield=True):
            async with self._changing:
                if self._session is None or self.mountpoint is None:
                    return False
                await self._session.unmount(force=force)
                if not force:
                    # Under the lock: a daemon that ends with its mount waits for that, and so answers first.
                    await self._device.require_workspace().publisher.make_durable()
        return True

    async def unmount_to_retire(self) -> None:
        """A daemon that would end with its mount goes on, since it has still to hand over its work."""
        self._is_retiring = True
        try:
            await self.unmount(force=False)
        except OceanError:
            self._is_retiring = False
            raise

    async def _serve(self, session: "MountSession") -> None:
        await session.serve()
        log.info("unmounted")
        if not self._is_retiring:
            self.was_unmounted.set()
