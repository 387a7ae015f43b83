"""The daemon's life: opens the device, runs its parts, and at the end saves, unmounts and closes, in that order."""

import logging
import signal
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import trio

from oceanfs.blocks.store import Store
from oceanfs.errors import OceanError
from oceanfs.replica.commands import Workbench
from oceanfs.replica.device import Device
from oceanfsd.allocation import tune_allocation
from oceanfsd.bundle_calls import BundleCalls
from oceanfsd.control import ControlServer
from oceanfsd.crashes import crashed_last_time, report_crashes_to
from oceanfsd.device_calls import DeviceCalls
from oceanfsd.history_calls import HistoryCalls
from oceanfsd.key_file import load_identity
from oceanfsd.lazy_calls import LazyCalls
from oceanfsd.mounting import Mounting
from oceanfsd.settings import SettingsFile
from oceanfsd.state import StateDirectory
from oceanfsd.tree_calls import TreeCalls
from oceanfsd.upkeep_calls import UpkeepCalls

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class FirstMount:
    mountpoint: Path
    allow_other: bool
    read_only: bool


def serve(state: StateDirectory, first: FirstMount | None, on_ready: Callable[[], object]) -> None:
    control = ControlServer(state.path)
    crashed = crashed_last_time(state.crash_report)
    report_crashes_to(state.crash_report)
    with closing(Store(state.store, distrust_index=crashed)) as store:
        device = Device(load_identity(state.key_file), store, Workbench(state.workbench, state.mountpoints))
        tune_allocation()
        try:
            refusal = trio.run(_run, state, device, control, first, on_ready)
        finally:
            device.save()
    if refusal is not None:
        raise refusal
    log.info("stopped")
    control.confirm_stop()


async def _run(
    state: StateDirectory,
    device: Device,
    control: ControlServer,
    first: FirstMount | None,
    on_ready: Callable[[], object],
) -> OceanError | OSError | None:
    """Returns what prevented the start, if anything did."""
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        async with trio.open_nursery() as nursery:
            mounting = Mounting(state, device, nursery)
            device_calls = DeviceCalls(state, device, mounting)

            async def stop_on_signal() -> None:
                await anext(signals)
                control.stop_asked.set()

            try:
                await device_calls.apply(SettingsFile(state.settings_file).read())
                nursery.start_soon(device.run)
                if first is not None:
                    await mounting.mount(first.mountpoint, allow_other=first.allow_other, read_only=first.read_only)
                    mounting.on_end = control.stop_asked.set
                calls = [device_calls, HistoryCalls(device), TreeCalls(state, device), UpkeepCalls(device)]
                calls += [LazyCalls(device), BundleCalls(state, device)]
                await nursery.start(control.run, calls)
            except (OceanError, OSError) as refusal:
                await mounting.unmount(force=True)
                nursery.cancel_scope.cancel()
                return refusal
            nursery.start_soon(stop_on_signal)
            log.info("serving %s as %s", state.path, device.member.name)
            on_ready()
            await control.stop_asked.wait()
            await mounting.unmount(force=True)
            await device.hand_over()
            nursery.cancel_scope.cancel()
    return None
