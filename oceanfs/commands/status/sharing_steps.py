"""Tells the steps of sharing from the user's work.

Sharing makes versions of its own, in both folders. Losing one of those loses no file, so the verdict does not wait for
them to be copied.
"""

from contextlib import suppress

from oceanfs.blocks.names import MissingBlock, SealedRoot
from oceanfs.btree.diff import diff
from oceanfs.btree.tree import Tree
from oceanfs.commands.handlers import Context
from oceanfs.commands.nested_places import is_covered_by_parent
from oceanfs.device import Device
from oceanfs.history.motion import KeyExport, Nesting
from oceanfs.history.version import RosterChange
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.nesting_marks import has_emptying

MAX_STEPS = 64
_MARKS = key_for(VOLUME, KeyKind.NESTING)


def last_version_of_work(context: Context) -> int:
    """Returns the newest version that is more than a step of sharing."""
    device, version = context.device, context.device.ledger.tip.version.body
    for _ in range(MAX_STEPS):
        if not version.number or (found := device.ledger.chain.find(version.number - 1)) is None:
            break
        if version.change is not None and not _changes_only_sharing(context, version.change):
            break
        if version.applied and not _is_sharing_step(device, found.body.root, version.root):
            break
        version = found.body
    return version.number


def has_work_pending(device: Device) -> bool:
    if any(device.ledger.orphans):
        return True
    if device.workspace is not None and device.workspace.working.has_unpublished:
        draft = device.workspace.working.layers.shared.draft
        if len(draft) > MAX_STEPS or not all(key.startswith(_MARKS) for key, _ in draft.edits()):
            return True
    return not all(_is_sharing_step(device, each.body.before, each.body.after) for each in device.ledger.pending)


def _changes_only_sharing(context: Context, change: RosterChange) -> bool:
    """The record of a nested folder matters once that has work of its own, since `recover` finds it by that record."""
    action = change.motions[0].body.action if change.motions else None
    if isinstance(action, Nesting):
        nested = context.nested.running.get(action.folder.volume)
        return not action.folder.ended and (nested is None or not _has_own_work(nested))
    return context.parent is not None and change.recovered_by is None and not isinstance(action, KeyExport)


def _has_own_work(nested: Context) -> bool:
    """Whether a nested folder has more than the content that it was first given."""
    if is_covered_by_parent(nested):
        return False
    return has_work_pending(nested.device) or not nested.device.ledger.chain.is_blank(
        max(last_version_of_work(nested) - 1, 0)
    )


def _is_sharing_step(device: Device, before: SealedRoot, after: SealedRoot) -> bool:
    """Whether an update only empties a hidden copy, or notes how far sharing has come. That takes the key to tell."""
    if device.workspace is not None:
        with suppress(MissingBlock):
            old, new = (Tree.opened(device.workspace.node_store, root) for root in (before, after))
            return has_emptying(old, new) or all(each.key.startswith(_MARKS) for each in diff(old, new))
    return False
