"""The daemon's life: opens the device, runs its parts, and at the end saves, unmounts and closes, in that order."""

import logging
import os
import signal
from collections.abc import Callable
from contextlib import ExitStack, closing

import trio

from oceanfs.api.lifecycle import Mount
from oceanfs.blocks.store import Store
from oceanfs.errors import OceanError
from oceanfs.runtime.tasks import supervise
from oceanfs.statedir.directory import StateDirectory
from oceanfsd.allocation import release_when_idle, tune_allocation
from oceanfsd.control_socket import ControlServer
from oceanfsd.crashes import crashed_last_time, report_crashes_to
from oceanfsd.running_folder import RunningFolder

log = logging.getLogger(__name__)


def serve(state: StateDirectory, first: Mount | None, on_ready: Callable[[], object]) -> None:
    """Runs the daemon until it is stopped, or until the `first` mount, if there is one, is unmounted."""
    crashed = crashed_last_time(state.crash_report)
    report_crashes_to(state.crash_report)
    with ExitStack() as ending:
        store = ending.enter_context(closing(Store(state.store, distrust_index=crashed, compact_at_close=True)))
        daemon = RunningFolder(state, store, ControlServer(state.path), distrusts_indexes=crashed, first=first)
        ending.callback(daemon.save)
        tune_allocation()
        refusal = trio.run(_run, daemon, on_ready)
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


async def _run(folder: RunningFolder, on_ready: Callable[[], object]) -> OceanError | OSError | None:
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        async with trio.open_nursery() as nursery:

            async def stop_on_signal() -> None:
                await anext(signals)
                folder.control.stop_asked.set()

            def begin() -> None:
                nursery.start_soon(stop_on_signal)
                nursery.start_soon(supervise, "giving memory back", release_when_idle)
                on_ready()

            refusal = await folder.run(begin)
            nursery.cancel_scope.cancel()
    return refusal
