"""Applies the settings to a running device, and changes them."""

import logging
import math
import os
import re

import trio

from oceanfs.api.mount_table import volume_path
from oceanfs.api.settings import Configure
from oceanfs.commands.archive.planning import apply_archive_settings
from oceanfs.commands.handlers import Context, handles
from oceanfs.dissemination.lease import PushBudget
from oceanfs.net.address import Address
from oceanfs.overlay.holds import MAX_HOLD_S
from oceanfs.peers.port import NetworkSettings
from oceanfs.statedir.ignore_file import IgnoreFileFollower
from oceanfs.statedir.setting_rules import parse_target
from oceanfs.statedir.settings import VOLUME_KEYS, Settings, SettingsFile
from oceanfs.volume.amounts import parse_size_bytes
from oceanfs.volume.ignore import Ignores, setting_bytes
from oceanfs.volume.settings import Setting
from oceanfs.volume.when import parse_duration_s
from oceanfs.workspace.resolver_runner import Resolver

METRICS_PORT = 9411


class _SettingsLock:
    """Lets one call at a time change the settings file."""

    def __init__(self) -> None:
        self.lock = trio.Lock()


async def apply_settings(context: Context, settings: Settings) -> None:
    device = context.device
    await device.connections.configure(NetworkSettings(settings.listen_address, settings.offline))
    device.mdns.enable(settings.mdns and not os.environ.get("OCEANFS_NO_MDNS"))
    traffic = device.connection_handler.endpoint.traffic
    traffic.upload.bytes_per_s = parse_size_bytes(settings.upload_limit) or 0
    traffic.download.bytes_per_s = parse_size_bytes(settings.download_limit) or 0
    device.fetcher.timeout_s = parse_duration_s(settings.fetch_timeout) or 0
    device.scrubber.interval_s = parse_duration_s(settings.scrub_interval) or 0
    device.weight_keeper.configure(parse_duration_s(settings.lend_after) or math.inf)
    device.weight_target.configure(parse_target(settings.weight_target), measure=settings.weight_target == "auto")
    if device.strict_calls is not None:
        device.strict_calls.timeout_s = parse_duration_s(settings.strict_timeout) or 0
    device.heartbeats.configure(parse_duration_s(settings.heartbeat_interval) or 0)
    tree = device.tree
    tree.node.fan_out = None if settings.fan_out == "auto" else int(settings.fan_out)
    if (push_bytes_per_s := parse_size_bytes(settings.push_rate) or 0) != tree.push_budget.bytes_per_s:
        tree.push_budget = PushBudget(push_bytes_per_s)  # what was owed at the old rate is forgiven
    paths = (setting_bytes(volume_path(path)) for path in settings.lease_paths)
    device.child_lease.configure(full=settings.lease == "full", paths=paths)
    tree.wake()
    if device.workspace is not None:
        device.workspace.working.names.ignores = Ignores(
            settings.ignore, IgnoreFileFollower(context.state.path).patterns
        )
        if device.workspace.may_write:
            device.workspace.settings.carry_over(settings.for_the_volume())
    if device.resolvers is not None:
        resolvers = [Resolver(each.pattern, each.command, each.timeout_s) for each in settings.resolvers]
        device.resolvers.configure(resolvers, settings.conflict_hook)
    if device.cache is not None:
        device.cache.limit_bytes = parse_size_bytes(settings.cache_size) or 0
    if device.hold_host is not None:
        longest_s = min(parse_duration_s(settings.hold_time) or 0, MAX_HOLD_S)
        device.hold_host.configure(parse_size_bytes(settings.hold_size) or 0, int(longest_s))
    apply_archive_settings(context.state, device, settings)
    for package in ("oceanfs", "oceanfsd"):
        logging.getLogger(package).setLevel(settings.log_level.upper())
    await context.metrics.move_to(_metrics_address(settings))


@handles(Configure)
async def configure(context: Context, request: Configure) -> None:
    async with context.instance(_SettingsLock).lock:
        file = SettingsFile(context.state.settings_file)
        file.change(request.key, request.values)
        settings = file.read()
        if request.key == "metrics":
            await context.metrics.move_to(_metrics_address(settings), insist=True)
        if request.key in VOLUME_KEYS:
            workspace, setting = context.device.require_workspace(), Setting(request.key)
            await workspace.fetcher.retrying(workspace.settings.write, setting, settings.for_the_volume()[setting])
        await apply_settings(context, settings)
        file.save()


def _metrics_address(settings: Settings) -> Address | None:
    """An address with no port must not get the members' port. An offline device answers only this machine."""
    if not (text := settings.metrics.strip()):
        return None
    address = Address.parse(text if re.search(r":[0-9]+$", text) else f"{text}:{METRICS_PORT}")
    return address if address.is_loopback or not settings.offline else None
