"""Runs one folder inside the daemon: its device, its control socket, and the folders that are nested in it."""

import logging
from collections.abc import Awaitable, Callable
from contextlib import closing
from functools import partial
from pathlib import Path

import trio

from oceanfs.api.lifecycle import Mount
from oceanfs.blocks.store import Store
from oceanfs.commands.daemon_mount import DaemonMount
from oceanfs.commands.folder_notes import exchange_notes, keep_places
from oceanfs.commands.handlers import Context
from oceanfs.commands.nesting.shared_directories import SharedDirectories
from oceanfs.commands.nesting.tasks import nesting_tasks
from oceanfs.commands.settings import apply_settings
from oceanfs.commands.webdav.links import watch_links
from oceanfs.commands.webdav.server_process import WebdavProcess
from oceanfs.device import Device
from oceanfs.errors import OceanError, as_sentence
from oceanfs.runtime.tasks import first_of, supervise
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from oceanfs.statedir.settings import SettingsFile
from oceanfs.statedir.supervision import dismiss_supervisor
from oceanfs.workspace.user_commands import CommandRunner
from oceanfsd.control_socket import ControlServer
from oceanfsd.metrics_port import MetricsPort

log = logging.getLogger(__name__)

RESTART_NESTED_S = 10


class RunningFolder:
    """One folder's device, which is made anew whenever it gains or loses the volume's key."""

    def __init__(
        self,
        state: StateDirectory,
        store: Store,
        control: ControlServer,
        *,
        distrusts_indexes: bool,
        first: Mount | None = None,
        parent: Context | None = None,
    ) -> None:
        """With a `first` mount, the folder ends when that does."""
        self._state, self._store, self._distrusts_indexes = state, store, distrusts_indexes
        self._first, self._parent = first, parent
        self.control, self.device = control, self._open_device()

    def _open_device(self) -> Device:
        state = self._state
        runner = CommandRunner(state.workbench, state.top.mountpoints)
        parent = None if self._parent is None else self._parent.device
        return Device(load_identity(state.key_file), self._store, runner, state.name_index, parent)

    def save(self) -> None:
        self.device.save()

    async def run(self, on_ready: Callable[[], object]) -> OceanError | OSError | None:
        """Runs until `control.stop_asked`. Returns what prevented the start, if anything did."""
        async with trio.open_nursery() as nursery:

            async def open_to_calls() -> None:
                await nursery.start(self.control.run)
                on_ready()

            refusal = await self._run_device(open_to_calls)
            while refusal is None and not self.control.stop_asked.is_set():
                log.info("this device has gained or lost the volume's key, so it starts anew")
                self.device.save()
                self.device = self._open_device()
                refusal = await self._run_device(None)
            nursery.cancel_scope.cancel()
        return refusal

    async def _run_device(self, open_to_calls: Callable[[], Awaitable[None]] | None) -> OceanError | OSError | None:
        """Runs the device until the folder is to stop, or the device gains or loses the volume's key."""
        state, device, control, parent = self._state, self.device, self.control, self._parent
        async with trio.open_nursery() as nursery:
            daemon_mount = DaemonMount(state, device, nursery, None if parent is None else parent.mount)
            context: Context = Context(
                device, state, daemon_mount, MetricsPort(lambda: context, nursery), nursery, parent
            )
            nested = _NestedFolders(context, control, distrusts_indexes=self._distrusts_indexes)
            try:
                await apply_settings(context, SettingsFile(state.settings_file).read())
                await exchange_notes(context)
                nursery.start_soon(device.run)
                nursery.start_soon(supervise, "recording where shared directories are", partial(keep_places, context))
                await nursery.start(nested.run)
                await context.part(SharedDirectories).place_all()
                for task in nesting_tasks(context):
                    nursery.start_soon(supervise, task.__qualname__, task)
                if device.workspace is not None:
                    nursery.start_soon(supervise, "watching linked files", partial(watch_links, context))
                    nursery.start_soon(supervise, "the WebDAV server", context.part(WebdavProcess).run)
                if open_to_calls is not None:
                    await (daemon_mount.mount_again() if self._first is None else daemon_mount.mount(self._first))
                control.offer(context)
                if open_to_calls is not None:
                    await open_to_calls()
            except (OceanError, OSError) as refusal:
                await daemon_mount.unmount(force=True)
                await nested.stop()
                nursery.cancel_scope.cancel()
                return refusal
            log.info("serving %s as %s", state.path, device.member.name)
            self._list(context)
            try:
                stop_with_mount = partial(self._stop_with_mount, daemon_mount)
                await first_of(control.stop_asked.wait, device.until_outdated, stop_with_mount)
            finally:
                self._list(None)
                if daemon_mount.shown is not None:
                    daemon_mount.shown.withdraw()
            if control.stop_asked.is_set():
                dismiss_supervisor(state)  # Even a crash on the way out is then the end.
            else:
                await control.withdraw()
            await daemon_mount.unmount(force=True)
            async with trio.open_nursery() as ending:
                ending.start_soon(nested.stop)
                await device.hand_over()
            nursery.cancel_scope.cancel()
        return None

    def _list(self, context: Context | None) -> None:
        """Tells the parent that this folder runs, or with None that it no longer does."""
        if self._parent is not None:
            siblings, volume = self._parent.nested, self.device.ledger.tip.volume
            siblings.running.pop(volume, None)
            siblings.running.update({} if context is None else {volume: context})
            siblings.failures.pop(self._state.path, None)
            siblings.changed.fire()

    async def _stop_with_mount(self, daemon_mount: DaemonMount) -> None:
        if self._first is None:
            await trio.sleep_forever()
        await daemon_mount.was_unmounted.wait()
        self.control.stop_asked.set()


class _NestedFolders:
    """Runs each folder that is nested in one context's. One that fails takes no other down, and is tried again."""

    def __init__(self, context: Context, control: ControlServer, *, distrusts_indexes: bool) -> None:
        self._context, self._control, self._distrusts_indexes = context, control, distrusts_indexes
        self._started: dict[Path, ControlServer] = {}
        self._is_stopping, self._stopped = False, trio.Event()
        self._has_begun = False

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """It has started once each folder that is there now runs or has failed, so that a mount shows them at once."""
        nested = self._context.nested
        async with trio.open_nursery() as nursery:
            self._start_new(nursery)
            await nested.changed.until(lambda: len(nested.running) + len(nested.failures) >= len(self._started))
            self._has_begun, self._distrusts_indexes = True, False
            task_status.started()
            while not self._is_stopping:
                searches = nested.searches
                self._start_new(nursery)
                await nested.changed.until_changed(lambda: (nested.searches, self._is_stopping), (searches, False))
        self._stopped.set()

    async def stop(self) -> None:
        """Returns when each has handed over its last work, and is saved and closed."""
        self._is_stopping = True
        self._context.nested.changed.fire()
        for control in self._started.values():
            control.stop_asked.set()
        if self._has_begun:
            await self._stopped.wait()

    def _start_new(self, nursery: trio.Nursery) -> None:
        for state in self._context.state.nested_states():
            if state.path not in self._started:
                control = self._started[state.path] = ControlServer(state.path, self._control)
                nursery.start_soon(self._keep_running, state, control)

    async def _keep_running(self, state: StateDirectory, control: ControlServer) -> None:
        nested = self._context.nested
        while not control.stop_asked.is_set():
            try:
                failure: Exception | None = await self._run_once(state, control)
            except Exception as error:
                log.exception("the shared folder in %s failed", state.path)
                failure = error
            if failure is not None:
                known = (
                    failure if isinstance(failure, OceanError | OSError) else OceanError("It met an internal error.")
                )
                nested.failures[state.path] = as_sentence(known)
                nested.changed.fire()
                with trio.move_on_after(RESTART_NESTED_S):
                    await control.stop_asked.wait()

    async def _run_once(self, state: StateDirectory, control: ControlServer) -> OceanError | OSError | None:
        distrusts = self._distrusts_indexes
        with state.locked(), closing(Store(state.store, distrust_index=distrusts, compact_at_close=True)) as store:
            folder = RunningFolder(state, store, control, distrusts_indexes=distrusts, parent=self._context)
            try:
                return await folder.run(lambda: None)
            finally:
                folder.save()
