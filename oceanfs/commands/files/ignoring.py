"""The handlers for the volume's settings, and for which paths stay on this device."""

import os

from oceanfs.api.mount_table import encode_path
from oceanfs.api.settings import (
    ChangeVolumePatterns,
    CheckIgnored,
    DecidingPattern,
    GetVolumeSettings,
    IgnoreStatus,
    VolumeSettings,
)
from oceanfs.commands.handlers import Context, handles
from oceanfs.errors import OceanError
from oceanfs.statedir.ignore_file import check_pattern
from oceanfs.volume.ignore import is_in_force, trimmed
from oceanfs.volume.ignore_scope import GITIGNORE, PatternMatch, PatternSource
from oceanfs.volume.inode import ROOT, Ino
from oceanfs.volume.layers import is_local
from oceanfs.volume.settings import Setting
from oceanfs.volume.working import WorkingCopy


@handles(GetVolumeSettings)
async def volume_settings(context: Context, request: GetVolumeSettings) -> VolumeSettings:
    read = context.device.require_workspace().settings.read
    return await context.device.fetcher.retrying(
        lambda: VolumeSettings(read(Setting.IGNORE), bool(read(Setting.GITIGNORE)), read(Setting.NO_TEXT_MERGE))
    )


@handles(ChangeVolumePatterns)
async def change_volume_patterns(context: Context, request: ChangeVolumePatterns) -> None:
    workspace = context.device.require_workspace()
    for pattern in request.add:
        check_pattern(pattern)
    patterns = list(await workspace.fetcher.retrying(workspace.settings.read, Setting.IGNORE))
    for pattern in dict.fromkeys(map(trimmed, request.remove)):
        if pattern not in patterns:
            advice = "see `oceanfs-ctl ignore list`"
            raise OceanError(f"The volume has no pattern {pattern!r}, so none was removed; {advice}.")
        patterns.remove(pattern)
    for pattern in map(trimmed, request.add):
        patterns += [] if is_in_force(pattern, patterns) else [pattern]
    await workspace.fetcher.retrying(workspace.settings.write, Setting.IGNORE, patterns)
    await workspace.publisher.make_durable()


@handles(CheckIgnored)
async def check_ignored(context: Context, request: CheckIgnored) -> IgnoreStatus:
    workspace, path = context.device.require_workspace(), encode_path(request.path)
    return await workspace.fetcher.retrying(_ignore_status, workspace.working, path, request.is_directory)


def _ignore_status(working: WorkingCopy, path: bytes, is_directory: bool) -> IgnoreStatus:
    """Decides as the mount does. A path that does not exist yet follows its directory, unless a pattern matches it."""
    layers, scope, names = working.layers, working.names.scope_of(ROOT), path.split(b"/") if path else []
    ino: Ino | None = ROOT
    decision, is_ignored = None, False
    for depth, name in enumerate(names, 1):
        ino = ino and layers.lookup(ino, name)
        is_one = layers.inode(ino).is_directory if ino else is_directory or depth < len(names)
        decision = scope.decide(name, is_directory=is_one)
        is_ignored = is_local(ino) if ino else is_ignored or (decision is not None and decision.rule.excludes)
        scope = scope.below(name, working.names.scopes.listing(ino))
    return IgnoreStatus(is_ignored, decision and _deciding(decision))


def _deciding(decision: PatternMatch) -> DecidingPattern:
    file = os.fsdecode(decision.prefix + GITIGNORE) if decision.source is PatternSource.GITIGNORE else None
    return DecidingPattern(decision.rule.pattern, decision.rule.place, decision.source is PatternSource.VOLUME, file)
