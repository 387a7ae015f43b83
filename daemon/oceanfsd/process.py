"""The daemon's life: opens the device, runs its parts, and at the end saves, unmounts and closes, in that order."""

import logging
import os
import signal
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing
from functools import partial

import trio

from oceanfs.api.lifecycle import Mount
from oceanfs.blocks.store import Store
from oceanfs.commands.daemon_mount import DaemonMount
from oceanfs.commands.handlers import Context
from oceanfs.commands.settings import apply_settings
from oceanfs.commands.webdav.links import SharedLinks
from oceanfs.commands.webdav.server_process import WebdavProcess
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.runtime.tasks import first_of, supervise
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from oceanfs.statedir.settings import SettingsFile
from oceanfs.statedir.supervision import dismiss_supervisor
from oceanfs.workspace.user_commands import CommandRunner
from oceanfsd.allocation import tune_allocation
from oceanfsd.control_socket import ControlServer
from oceanfsd.crashes import crashed_last_time, report_crashes_to
from oceanfsd.metrics_port import MetricsPort

log = logging.getLogger(__name__)


def serve(state: StateDirectory, first: Mount | None, on_ready: Callable[[], object]) -> None:
    """Runs the daemon until it is stopped, or until the `first` mount, if there is one, is unmounted."""
    crashed = crashed_last_time(state.crash_report)
    report_crashes_to(state.crash_report)
    with ExitStack() as ending:
        store = ending.enter_context(closing(Store(state.store, distrust_index=crashed, compact_at_close=True)))
        daemon = _Daemon(state, store, first, on_ready)
        ending.callback(daemon.save)
        tune_allocation()
        refusal = trio.run(daemon.run)
        try:
            ending.close()
        except OSError as error:
            failure = OceanError(
                f"The daemon has stopped, but could not save its last changes ({os.strerror(error.errno or 0)}); see "
                f"to the disk under {state.path}, and then run `oceanfs-ctl fsck`."
            )
            daemon.control.confirm_stop(failure)
            raise refusal or failure from None
    if refusal is not None:
        raise refusal
    log.info("stopped")
    daemon.control.confirm_stop()


class _Daemon:
    def __init__(
        self, state: StateDirectory, store: Store, first: Mount | None, on_ready: Callable[[], object]
    ) -> None:
        self._state, self._store, self._on_ready = state, store, on_ready
        self._first = first
        self.control, self.device = ControlServer(state.path), self._open_device()

    def _open_device(self) -> Device:
        state = self._state
        runner = CommandRunner(state.workbench, state.mountpoints)
        return Device(load_identity(state.key_file), self._store, runner, state.name_index)

    def save(self) -> None:
        self.device.save()

    async def run(self) -> OceanError | OSError | None:
        """Returns what prevented the start, if anything did."""
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            async with trio.open_nursery() as nursery:

                async def stop_on_signal() -> None:
                    await anext(signals)
                    self.control.stop_asked.set()

                async def open_to_calls() -> None:
                    await nursery.start(self.control.run)
                    nursery.start_soon(stop_on_signal)
                    self._on_ready()

                refusal = await self._run_device(open_to_calls)
                while refusal is None and not self.control.stop_asked.is_set():
                    log.info("this device has gained or lost the volume's key, so it starts anew")
                    self.device.save()
                    self.device = self._open_device()
                    refusal = await self._run_device(None)
                nursery.cancel_scope.cancel()
        return refusal

    async def _run_device(self, open_to_calls: Callable[[], Awaitable[None]] | None) -> OceanError | OSError | None:
        """Runs the device until the daemon is to stop, or the device gains or loses the volume's key."""
        state, device, control = self._state, self.device, self.control
        async with trio.open_nursery() as nursery:
            daemon_mount = DaemonMount(state, device, nursery)
            context = Context(device, state, daemon_mount, MetricsPort(device, daemon_mount, nursery), nursery)
            try:
                await apply_settings(context, SettingsFile(state.settings_file).read())
                nursery.start_soon(device.run)
                if device.workspace is not None:
                    nursery.start_soon(supervise, "watching linked files", context.part(SharedLinks).run)
                    nursery.start_soon(supervise, "the WebDAV server", context.part(WebdavProcess).run)
                if open_to_calls is not None:
                    await (daemon_mount.mount_again() if self._first is None else daemon_mount.mount(self._first))
                control.offer(context)
                if open_to_calls is not None:
                    await open_to_calls()
            except (OceanError, OSError) as refusal:
                await daemon_mount.unmount(force=True)
                nursery.cancel_scope.cancel()
                return refusal
            log.info("serving %s as %s", state.path, device.member.name)
            await first_of(control.stop_asked.wait, device.until_outdated, partial(self._stop_with_mount, daemon_mount))
            if control.stop_asked.is_set():
                dismiss_supervisor(state)  # Even a crash on the way out is then the end.
            else:
                await control.withdraw()
            await daemon_mount.unmount(force=True)
            await device.hand_over()
            nursery.cancel_scope.cancel()
        return None

    async def _stop_with_mount(self, daemon_mount: DaemonMount) -> None:
        if self._first is None:
            await trio.sleep_forever()
        await daemon_mount.was_unmounted.wait()
        self.control.stop_asked.set()
