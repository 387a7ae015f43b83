"""The calls about this device: its state, its mount, its settings and its invitations."""

import logging
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import trio

from oceanfs.api.location import volume_path
from oceanfs.api.results import Status
from oceanfs.api.status_results import Caution
from oceanfs.commands.agreement.barrier import Barrier
from oceanfs.commands.archive.calls import apply_archive_settings
from oceanfs.commands.control import call
from oceanfs.commands.files.calls import path_bytes
from oceanfs.commands.mounting import Mounting, MountRequest
from oceanfs.commands.status.report import status_of
from oceanfs.connections.dialler import LAST_RETRY_S
from oceanfs.device import Device
from oceanfs.dissemination.lease import PushBudget
from oceanfs.errors import OceanError
from oceanfs.history.roster import Role
from oceanfs.net.address import Address, reachable_at
from oceanfs.overlay.holds import MAX_HOLD_S
from oceanfs.peers.port import NetworkSettings
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.settings import VOLUME_KEYS, Settings, SettingsFile, parse_size_bytes, parse_target
from oceanfs.volume.ignore import Ignores
from oceanfs.volume.settings import Setting
from oceanfs.volume.when import parse_duration_s
from oceanfs.workspace.resolver_runner import Resolver

MAX_INVITATION_S = 366 * 86_400
METRICS_PORT = 9411


class MetricsServer(Protocol):
    """The daemon's port for metrics, as far as settings and `status` concern it."""

    @property
    def cautions(self) -> Iterator[Caution]: ...

    async def move_to(self, address: Address | None, *, insist: bool = False) -> None: ...


class DeviceCalls:
    def __init__(self, state: StateDirectory, device: Device, mounting: Mounting, metrics: MetricsServer) -> None:
        self._state, self._device, self._mounting, self._metrics = state, device, mounting, metrics
        self._configuring = trio.Lock()

    async def apply(self, settings: Settings) -> None:
        device = self._device
        await device.connections.configure(NetworkSettings(settings.listen_address, settings.offline))
        device.mdns.enable(settings.mdns and not os.environ.get("OCEANFS_NO_MDNS"))
        traffic = device.connection_handler.endpoint.traffic
        traffic.upload.bytes_per_s = parse_size_bytes(settings.upload_limit) or 0
        traffic.download.bytes_per_s = parse_size_bytes(settings.download_limit) or 0
        device.fetcher.timeout_s = settings.fetch_timeout_s
        device.scrubber.interval_s = settings.scrub_interval_s
        device.weight_keeper.configure(settings.lend_after_s)
        device.weight_target.aim_at(parse_target(settings.weight_target), measure=settings.weight_target == "auto")
        if device.strict_calls is not None:
            device.strict_calls.timeout_s = settings.strict_timeout_s
        device.heartbeats.configure(parse_duration_s(settings.heartbeat_interval) or 0)
        tree = device.tree
        tree.node.fan_out = None if settings.fan_out == "auto" else int(settings.fan_out)
        if (push_bytes_per_s := parse_size_bytes(settings.push_rate) or 0) != tree.push_budget.bytes_per_s:
            tree.push_budget = PushBudget(push_bytes_per_s)  # what was owed at the old rate is forgiven
        paths = (path_bytes(volume_path(path)) for path in settings.lease_paths)
        device.child_lease.configure(full=settings.lease == "full", paths=paths)
        tree.wake()
        if device.workspace is not None:
            device.workspace.working.names.ignores = Ignores(settings.ignore)
            if device.workspace.may_write:
                device.workspace.settings.carry_over(settings.for_the_volume())
        if device.resolvers is not None:
            resolvers = [Resolver(each.pattern, each.command, each.timeout_s) for each in settings.resolvers]
            device.resolvers.configure(resolvers, settings.conflict_hook)
        if device.cache is not None:
            device.cache.limit_bytes = settings.cache_size_bytes
        if device.hold_host is not None:
            longest_s = min(parse_duration_s(settings.hold_time) or 0, MAX_HOLD_S)
            device.hold_host.configure(parse_size_bytes(settings.hold_size) or 0, int(longest_s))
        apply_archive_settings(self._state, device, settings)
        for package in ("oceanfs", "oceanfsd"):
            logging.getLogger(package).setLevel(settings.log_level.upper())
        await self._metrics.move_to(_metrics_address(settings))

    @call
    async def configure(self, key: str, values: tuple[str, ...]) -> None:
        async with self._configuring:
            file = SettingsFile(self._state.settings_file)
            file.change(key, values)
            settings = file.read()
            if key == "metrics":
                await self._metrics.move_to(_metrics_address(settings), insist=True)
            if key in VOLUME_KEYS:
                workspace, setting = self._device.readable(), Setting(key)
                await workspace.fetcher.retrying(workspace.settings.write, setting, settings.for_the_volume()[setting])
            await self.apply(settings)
            file.save()

    @call
    async def status(self) -> Status:
        return status_of(self._device, self._mounting, self._metrics.cautions)

    @call
    async def sync(self, path: str | None, timeout_s: float | None) -> int:
        barrier = Barrier(self._device)
        deadline_s = trio.current_time() + (math.inf if timeout_s is None else max(timeout_s, 0))
        if (
            self._device.ledger.is_halted and self._device.peers.is_connecting
        ):  # `recover` may have just been run on another device
            with trio.move_on_at(min(deadline_s, trio.current_time() + 2 * LAST_RETRY_S)):
                await self._device.changed.until(lambda: not self._device.ledger.is_halted)
        self._device.require_live()
        with trio.move_on_at(deadline_s):
            await barrier.wait(None if path is None else path_bytes(path))
            return self._device.ledger.tip.number
        advice = "run `oceanfs-ctl online`" if self._device.port.network.offline else "see `oceanfs-ctl status`"
        raise OceanError(f"After {timeout_s:g} s, still waiting for {barrier.waiting_for}; {advice}.")

    @call
    async def mount(self, mountpoint: str, allow_other: bool, read_only: bool, strict: bool) -> None:
        await self._mounting.mount(MountRequest(Path(mountpoint), allow_other, read_only, strict))

    @call
    async def unmount(self) -> bool:
        return await self._mounting.unmount(force=False)

    @call
    async def invite(
        self, role: Role, voter: bool | None, address: str | None, dial: str | None, expires_s: float
    ) -> str:
        device, port = self._device, self._device.port
        device.require_live()
        if device.member.role is not Role.ADMIN:
            admins = ", ".join(member.name for member in device.ledger.roster.members if member.role is Role.ADMIN)
            raise OceanError(f"Only an admin can invite; run this on {admins}.")
        if port.network.offline:
            raise OceanError("This device is offline, so nobody could join; run `oceanfs-ctl online` first.")
        if not 0 < expires_s <= MAX_INVITATION_S:
            raise OceanError("An invitation lasts from a second to a year; choose another --expires.")
        given, called = _destination(address), _destination(dial)
        if called is not None and not port.network.allows(called):
            raise OceanError(f"This device listens on loopback, so it will not call {called}; change `config listen`.")
        listening = port.open()
        addresses = (given,) if given else () if called else reachable_at(listening)
        token = device.invitations.make(role, voter, expires_s, addresses, called)
        await device.store.sync()
        return str(token)


def _metrics_address(settings: Settings) -> Address | None:
    """One with no port must not take the members' own. An offline device answers only this machine."""
    if not (text := settings.metrics.strip()):
        return None
    address = Address.parse(text if re.search(r":[0-9]+$", text) else f"{text}:{METRICS_PORT}")
    return address if address.is_loopback or not settings.offline else None


def _destination(text: str | None) -> Address | None:
    address = None if text is None else Address.parse(text)
    if address is not None and (address.is_wildcard or not address.port):
        raise OceanError(f"Nobody can call {text!r}; give a host and a port, as in server.example:7411.")
    return address
