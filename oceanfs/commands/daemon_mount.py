"""The daemon's one mount, if it has one. FUSE is imported only on mounting, so that a server can do without it."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from oceanfs.api.lifecycle import Mount
from oceanfs.api.mount_table import mount_source, mounts
from oceanfs.api.status import Caution
from oceanfs.commands.adoption.adoption import Adoption
from oceanfs.device import Device
from oceanfs.errors import OceanError, as_sentence
from oceanfs.filesystem.shown_folder import ShownFolder
from oceanfs.mount.preflight import CannotMount, check_fuse, prepare_mountpoint
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.runtime.signal import Signal
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.kept_mount import KeptMount
from oceanfs.statedir.launch import detach_dead_mounts
from oceanfs.statedir.mountpoint import (
    BareDirectory,
    describe_mountpoint,
    is_own_mountpoint,
    own_mountpoint,
    record_mountpoint,
    release_mountpoint,
)
from oceanfs.transfer.fetcher import Unavailable
from oceanfs.volume.inode import ROOT

if TYPE_CHECKING:
    from oceanfs.mount.session import MountSession

log = logging.getLogger(__name__)


class DaemonMount:
    """Mounts and unmounts one device's volume, one change at a time."""

    def __init__(
        self, state: StateDirectory, device: Device, nursery: trio.Nursery, parent: "DaemonMount | None"
    ) -> None:
        """A nested folder has a `parent`, in whose mount it is shown."""
        self._parent, workspace = parent, device.workspace
        self.shown: ShownFolder | None = None
        if workspace is not None:
            self.shown = ShownFolder(workspace, device.require_strict_calls(), device.require_locks())
        self._state, self._device, self._nursery = state, device, nursery
        self._session: MountSession | None = None
        self.adoption: Adoption | None = None
        """Takes in what lies beneath the present mount."""
        self.gauge, self._served = ProgressGauge(), Signal()
        self._changing = trio.Lock()
        self.was_unmounted = trio.Event()
        """This is set when a mount ends, unless that is only a step of `retire`."""
        self._is_retiring = False
        self._loss: Caution | None = None

    @property
    def mountpoint(self) -> Path | None:
        if self._parent is not None:
            above, outer = self._parent.mountpoint, None if self.shown is None else self.shown.outer
            if above is None or outer is None or (path := outer[0].path_of(outer[1])) is None:
                return None
            return above / os.fsdecode(path)
        return None if self._session is None or self._session.ended.is_set() else self._session.options.mountpoint

    @property
    def is_strict(self) -> bool:
        if self._parent is not None:
            return self._parent.is_strict
        return self._session is not None and self.mountpoint is not None and self._session.options.strict

    @property
    def is_dead(self) -> bool:
        """Whether the mount has ended but is still in place, as after its FUSE connection is aborted."""
        return self._session is not None and self.mountpoint is None and bool(self._state.mountpoints())

    @property
    def cautions(self) -> Iterator[Caution]:
        if self._loss is not None:
            yield self._loss
        elif self.is_dead:
            advice = "`oceanfs-ctl sync` brings it back."
            yield Caution("mount_lost", "The mount was cut off, and cannot be used.", advice)
        if self.adoption is not None:
            yield from self.adoption.cautions

    async def mount_again(self) -> None:
        """Brings back the mount that a crash or an abort left dead, if there is one. It never fails."""
        own = own_mountpoint(self._state)
        try:
            if own is not None and own.mode is not None and own.path in self._state.mountpoints():
                await self.mount(own.mount.request())
        except (OceanError, OSError) as refusal:
            log.warning("not mounted again: %s", as_sentence(refusal))
            message = "The mount was cut off, and could not be brought back."
            self._loss = Caution("mount_lost", message, as_sentence(refusal))
        if self.mountpoint is None:
            detach_dead_mounts(self._state)

    async def mount(self, request: Mount) -> None:
        workspace, mountpoint = self._device.require_workspace(), Path(request.mountpoint)
        if self._parent is not None:
            raise CannotMount("A shared directory is shown in the folder that it is shared from; mount that one.")
        assert self.shown is not None
        wanted = KeptMount(request.mountpoint, request.allow_other, request.read_only, request.strict)
        check_fuse(allow_other=request.allow_other)
        from oceanfs.mount.section import MountOptions
        from oceanfs.mount.session import MountSession

        options = MountOptions(
            mountpoint, mount_source(self._state.path), request.allow_other, request.read_only, request.strict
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
            await self._until_served()
            with suppress(Unavailable):  # just after a join; a peer may yet come, so mount regardless
                await workspace.fetcher.retrying(workspace.working.stat, ROOT)
            session = MountSession(self.shown, options)
            detach_dead_mounts(self._state)
            mounted, is_own = [each.mountpoint for each in mounts()], is_own_mountpoint(self._state, mountpoint)
            may_cover = is_own or request.adopt
            prepare_mountpoint(
                mountpoint, self._state.path, mounted, allow_other=request.allow_other, may_cover=may_cover
            )
            os.makedirs(mountpoint, exist_ok=True)
            with ExitStack() as unless_mounted:
                bare = unless_mounted.enter_context(closing(BareDirectory(mountpoint)))
                own = describe_mountpoint(self._state, wanted, bare, adopts=request.adopt)
                adoption = Adoption(self._state, self._device, bare, own, self.gauge)
                if not is_own:
                    if own.is_moving_in:
                        await adoption.check()
                    release_mountpoint(self._state)
                    unless_mounted.callback(release_mountpoint, self._state)
                with suppress(*() if own.is_moving_in and not is_own else (OSError,)):  # a full disk still mounts
                    record_mountpoint(self._state, own)
                with bare.writable():
                    session.attach()
                unless_mounted.pop_all()
            self._session, self.adoption, self._loss = session, adoption, None
            self._nursery.start_soon(self._serve, session, adoption, bare)
        log.info("mounted on %r", str(mountpoint))

    async def unmount(self, *, force: bool) -> bool:
        with trio.CancelScope(shield=True):
            async with self._changing:
                self._loss = None
                if self._session is None or self.mountpoint is None:
                    return self.is_dead and detach_dead_mounts(self._state)
                await self._session.unmount(force=force)
                await self._until_served()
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

    async def _until_served(self) -> None:
        """Waits until the last mount has let go of its directory."""
        await self._served.until(lambda: self.adoption is None)

    async def _serve(self, session: "MountSession", adoption: Adoption, bare: BareDirectory) -> None:
        with closing(bare):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(adoption.run)
                await session.serve()
                nursery.cancel_scope.cancel()
        self.adoption = None
        self._served.fire()
        log.info("unmounted")
        if not self._is_retiring:
            self.was_unmounted.set()
