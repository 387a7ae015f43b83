"""Applies the settings to a running device, and changes them."""

import logging
import math
import os
import re
from dataclasses import replace
from functools import partial

from oceanfs.api.mount_table import volume_path
from oceanfs.api.settings import Configure
from oceanfs.commands.archive.planning import open_archive
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.nested_places import is_covered_by_parent, place_of
from oceanfs.net.address import Address
from oceanfs.notifications.desktop import desktop_in
from oceanfs.notifications.notices import NoticeOrigin
from oceanfs.overlay.holds import MAX_HOLD_S
from oceanfs.peers.port import NetworkSettings
from oceanfs.statedir.ignore_file import IgnoreFileFollower
from oceanfs.statedir.reserved_port import reserved_port
from oceanfs.statedir.setting_rules import parse_target
from oceanfs.statedir.settings import INHERITED_KEYS, VOLUME_KEYS, Settings, SettingsFile
from oceanfs.volume.amounts import parse_size_bytes
from oceanfs.volume.ignore import Ignores, setting_bytes
from oceanfs.volume.settings import Setting
from oceanfs.volume.when import parse_duration_s
from oceanfs.workspace.resolver_runner import Resolver

METRICS_PORT = 9411


async def apply_settings(context: Context, settings: Settings) -> None:
    """Applies a folder's settings to it, and those that are inherited to the folders in it."""
    if context.parent is not None:
        settings = _inheriting(settings, SettingsFile(context.state.top.settings_file).read())
    await _apply_downward(context, settings)


def _inheriting(own: Settings, above: Settings) -> Settings:
    return replace(own, metrics="", weight_target="", **{key: getattr(above, key) for key in INHERITED_KEYS})


async def _apply_downward(context: Context, settings: Settings) -> None:
    await _apply(context, settings)
    for nested in list(context.nested.running.values()):
        await _apply_downward(nested, _inheriting(SettingsFile(nested.state.settings_file).read(), settings))


async def _apply(context: Context, settings: Settings) -> None:
    device, traffic = context.device, context.device.connection_handler.endpoint.traffic
    if context.parent is None:
        device.port.reserve(reserved_port(context.state))
        await device.connections.configure(NetworkSettings(settings.listen_address, settings.offline))
    device.mdns.enable(settings.mdns and not os.environ.get("OCEANFS_NO_MDNS"))
    device.port_mapper.enable(settings.port_mapping and not os.environ.get("OCEANFS_NO_PORT_MAPPING"))
    traffic.upload.configure(_bytes(settings.upload_limit))
    traffic.download.configure(_bytes(settings.download_limit))
    device.fetcher.configure(_seconds(settings.fetch_timeout))
    device.scrubber.configure(_seconds(settings.scrub_interval))
    device.weight_keeper.configure(_seconds(settings.lend_after) or math.inf)
    device.weight_target.configure(parse_target(settings.weight_target), measure=settings.weight_target == "auto")
    if device.strict_calls is not None:
        device.strict_calls.configure(_seconds(settings.strict_timeout))
    device.heartbeats.configure(_seconds(settings.heartbeat_interval))
    device.tree.node.configure(None if settings.fan_out == "auto" else int(settings.fan_out))
    device.tree.push_budget.configure(_bytes(settings.push_rate))
    paths = (setting_bytes(volume_path(path)) for path in settings.lease_paths)
    device.child_lease.configure(full=settings.lease == "full", paths=paths)
    device.tree.wake()
    space, is_shared = device.store.space, device.ledger.roster.is_shared
    device.shedder.keep_free(
        space.ample_bytes * is_shared if settings.keep_free == "auto" else _bytes(settings.keep_free)
    )
    if device.workspace is not None:
        device.workspace.screen.enable(is_shared if settings.screen == "auto" else settings.screen == "always")
        ignores = Ignores(settings.ignore, IgnoreFileFollower(context.state.path).patterns)
        device.workspace.configure(ignores, settings.for_the_volume())
    if device.resolvers is not None:
        resolvers = [Resolver(each.pattern, each.command, each.timeout_s) for each in settings.resolvers]
        device.resolvers.configure(resolvers, settings.conflict_hook)
    if device.notifier is not None:
        device.notifier.configure(
            desktop_in(os.environ) if settings.notifications else None, partial(_origin_of, context)
        )
    if device.cache is not None:
        device.cache.configure(_bytes(settings.cache_size))
    if device.hold_host is not None:
        device.hold_host.configure(_bytes(settings.hold_size), int(min(_seconds(settings.hold_time), MAX_HOLD_S)))
    device.fragments.configure(context.state.top.fragments, _bytes(settings.archive_quota))
    device.archiver.configure(
        interval_s=_seconds(settings.archive_interval),
        patrol_s=_seconds(settings.archive_patrol),
        check_s=_seconds(settings.archive_check),
    )
    open_archive(context)
    for package in ("oceanfs", "oceanfsd"):
        logging.getLogger(package).setLevel(settings.log_level.upper())
    await context.metrics.move_to(_metrics_address(settings))


@handles(Configure)
async def configure(context: Context, request: Configure) -> None:
    if context.parent is not None and request.key in (*INHERITED_KEYS, "metrics", "weight_target"):
        await configure(context.parent, request)
        return
    async with context.locks[Configure]:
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


def _origin_of(context: Context) -> NoticeOrigin | None:
    place = place_of(context)
    return None if place is None else NoticeOrigin(place.name, place.aimed, is_covered_by_parent(context))


def _metrics_address(settings: Settings) -> Address | None:
    """An address with no port must not get the members' port. An offline device answers only this machine."""
    if not (text := settings.metrics.strip()):
        return None
    address = Address.parse(text if re.search(r":[0-9]+$", text) else f"{text}:{METRICS_PORT}")
    return address if address.is_loopback or not settings.offline else None


def _bytes(size: str) -> int:
    return parse_size_bytes(size) or 0


def _seconds(duration: str) -> float:
    return parse_duration_s(duration) or 0
