"""Says why a path cannot be shared, before anything is changed."""

from collections import Counter

from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.transfer.subtree import SubtreeWalk, quoted
from oceanfs.volume.inode import ROOT, Ino
from oceanfs.volume.records import Records
from oceanfs.volume.units.directory_database import is_whole_database
from oceanfs.volume.units.repository import DOT_GIT, is_git_directory


def shareable_directory(device: Device, path: bytes) -> Ino:
    """Makes the checks that need no walk, and returns the directory."""
    workspace, roster, shown = device.require_workspace(), device.ledger.roster, quoted(path)
    records = workspace.working.layers.shared
    workspace.refuse_ignored(path)
    if roster.byzantine:
        raise OceanError("A Byzantine volume trusts no one device to found another; make a second folder instead.")
    if (directory := records.find(path)) is None:
        raise OceanError(f"The folder has no directory {shown} to share; make it in the mount, or move it there.")
    if directory == ROOT:
        raise OceanError("That is the whole folder; share a directory in it, or give all with `oceanfs-ctl invite`.")
    if not records[directory].is_directory:
        raise OceanError(f"{shown} is not a directory; put it in one, and share that.")
    above = [link.parent for link in records.ancestry(directory)]
    for ino in (directory, *above):
        if is_whole_database(records, ino):
            raise OceanError(f"{quoted(records.path_of(ino))} is a database; share the directory that it is in.")
        if ino != directory and (records.entry(ino, DOT_GIT) is not None or is_git_directory(records, ino)):
            raise OceanError(
                f"{shown} is part of the git repository {quoted(records.path_of(ino))}, whose history has it too; "
                "share the whole repository, or move the directory out of it."
            )
    for other in (Ino(each.directory) for each in roster.nested if not each.ended):
        if other in above:
            raise OceanError(f"{shown} is in a directory that is just being shared; run this again in a moment.")
        if any(link.parent == directory for link in records.ancestry(other)):
            raise OceanError(f"{quoted(records.path_of(other))} in {shown} is shared already; unshare that first.")
    return directory


async def check_shareable(device: Device, path: bytes) -> Ino:
    """Makes all the checks, and returns the directory."""
    workspace, retrying = device.require_workspace(), device.fetcher.retrying
    directory = await retrying(shareable_directory, device, path)
    records = Records((await retrying(workspace.present)).tree)
    names, size_bytes = Counter[Ino](), 0
    with workspace.holding(lambda: [records.draft.base.root]):
        async for page in SubtreeWalk(records, directory, device.fetcher):
            names.update(each.ino for each in page if each.inode.links > 1)
            size_bytes += sum(each.inode.content.stored_bytes for each in page)
        await retrying(_refuse_links_outside, records, directory, names)
    if not device.store.space.has_room(size_bytes):
        raise OceanError(f"Sharing {quoted(path)} takes room for a second copy of it for a while; free some space.")
    return directory


def _refuse_links_outside(records: Records, directory: Ino, names: Counter[Ino]) -> None:
    for ino in (ino for ino, count in names.items() if count < records[ino].links):
        prefix = records.path_of(directory) + b"/"
        inside, *_, outside = sorted(map(records.path_at, records.links(ino)), key=lambda at: not at.startswith(prefix))
        raise OceanError(
            f"{quoted(inside)} is a hard link to {quoted(outside)}, which is outside the directory; replace one of "
            "them with a copy."
        )
