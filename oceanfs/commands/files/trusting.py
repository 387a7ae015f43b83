"""`trust`: lists what the screen holds, and lets it take effect on this device."""

import os
import re

from oceanfs.api.mount_table import encode_path
from oceanfs.api.trust import HeldItem, ListHeld, TrustHeld
from oceanfs.commands.handlers import Context, handles
from oceanfs.errors import OceanError
from oceanfs.screening.git_files import GitRole
from oceanfs.screening.screen import Held
from oceanfs.transfer.subtree import SubtreeWalk
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.describe import is_within
from oceanfs.volume.extents import read_content
from oceanfs.workspace.workspace import Workspace

MAX_SHOWN_BYTES = 2000


async def held_below(workspace: Workspace, path: bytes = b"") -> list[Held]:
    """Searches the published files. Of the rest, it finds those that a program has met."""
    screen, retrying, layers = workspace.screen, workspace.fetcher.retrying, workspace.working.layers
    if not screen.is_on:
        return []
    records, top = await retrying(workspace.locate_in_past, path, None)
    found = await retrying(screen.notice, list(screen.noticed))
    with workspace.holding(lambda: [records.draft.base.root]):
        async for page in SubtreeWalk(records, top, workspace.fetcher):
            found += await retrying(screen.notice, [visit.ino for visit in page])

    def is_asked_for(each: Held) -> bool:
        return not path or is_within(layers.path_of(each.file.link), path)

    return await retrying(lambda: list(filter(is_asked_for, dict.fromkeys(found))))


async def accept(workspace: Workspace, digests: list[bytes]) -> None:
    """Trusts these, and has the kernel drop the modes and contents that it was shown."""
    screen, was_held = workspace.screen, list({each.file.ino for each in await held_below(workspace)})
    screen.trust(digests)
    await workspace.node_store.store.sync()
    inodes = await workspace.fetcher.retrying(
        lambda: {ino: workspace.working.layers.tree_of(ino).inode(ino) for ino in was_held}
    )
    await workspace.view.invalidate([InodeChange(ino, None, inode) for ino, inode in inodes.items() if inode])
    await workspace.fetcher.retrying(screen.notice, was_held)


@handles(ListHeld)
async def list_held(context: Context, request: ListHeld) -> tuple[HeldItem, ...]:
    workspace = context.device.require_workspace()
    held = await held_below(workspace, encode_path(request.path))
    items = await workspace.fetcher.retrying(lambda: _items(workspace, held))
    return tuple(sorted(items, key=lambda item: item.path))


@handles(TrustHeld)
async def trust_held(context: Context, request: TrustHeld) -> None:
    if not all(re.fullmatch("[0-9a-f]{64}", each) for each in request.digests):
        raise OceanError("A digest has 64 hexadecimal digits; give those that `oceanfs-ctl trust --json` lists.")
    await accept(context.device.require_workspace(), list(map(bytes.fromhex, request.digests)))


def _items(workspace: Workspace, held: list[Held]) -> list[HeldItem]:
    """Judges each file again, so that the text which is shown is the one that the digest stands for."""
    layers, items = workspace.working.layers, list[HeldItem]()
    for file, digest, entry in workspace.screen.notice({each.file.ino: None for each in held}):
        if entry is not None:
            text = entry.header + b" " + entry.text.strip()
        elif file.role is GitRole.INDEX:
            text = b"It is sparse or damaged, or names a file outside its working tree."
        else:
            content = layers.inode(file.ino).content
            text = read_content(workspace.node_store, content, 0, MAX_SHOWN_BYTES).strip()
            text += b"\n[%d more bytes]" % rest if (rest := content.size_bytes - MAX_SHOWN_BYTES) > 0 else b""
        items.append(HeldItem(os.fsdecode(layers.path_of(file.link)), file.role.value, os.fsdecode(text), digest.hex()))
    return items
