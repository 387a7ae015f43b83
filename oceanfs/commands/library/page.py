"""The local page's reads. Unlike the library's they take any WHEN, and see what is not committed."""

import os
import stat

import trio

from oceanfs.api.library import ByteRange
from oceanfs.api.mount_table import encode_path
from oceanfs.api.page import Browse, Download, FindKeptVersion, GetOverview, LastHeard, Overview, PageEntry, PathView
from oceanfs.api.status import GetStatus
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.library.lookup import Lookup
from oceanfs.commands.library.read import facts_of
from oceanfs.commands.library.selection import send_range
from oceanfs.commands.safeguards import guarded_past
from oceanfs.commands.status.report import get_status
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.transfer.subtree import NoSuchPath, SubtreeWalk, quoted
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.volume.where import Missing


@handles(GetOverview)
async def overview(context: Context, request: GetOverview) -> Overview:
    ledger, workspace = context.device.ledger, context.device.workspace
    copies = await (census := context.device.census).take()
    archive = await census.archive_health.read(context.device.archiver)
    return Overview(
        status=await get_status(context, GetStatus()),
        may_write=workspace is not None and workspace.may_write,
        has_archive_apart=copies.has_archive_apart,
        oldest=next(ledger.retained.numbers(0, ledger.tip.number + 1)),
        archive=archive,
        is_on_two_disks=copies.is_on_two_disks,
        heard=tuple(LastHeard(each.name, local_time(each.heard_ns)) for each in copies.others if each.heard_ns),
        guarded=tuple(guarded_past(context.device)),
    )


@handles(Browse)
async def browse(context: Context, request: Browse) -> PathView:
    device = context.device
    lookup, wanted = page_lookup(device), encode_path(request.path)
    past = await lookup.get(lookup.workspace.state_at, request.when)
    records = Records(past.tree)
    ino = await lookup.get(records.find, wanted)
    entry = None if ino is None else await lookup.get(page_entry, records, ino, wanted)
    retained, newest = device.ledger.retained, device.ledger.tip.number
    earlier = later = None
    if past.version is not None:
        earlier = await lookup.get(retained.at_or_before, past.version - 1)
        later = await lookup.get(lambda: next(retained.numbers((past.version or 0) + 1, newest + 1), None))
    return PathView(past.version, past.time_ns, earlier, later, entry)


@handles(FindKeptVersion)
async def nearest_kept(context: Context, request: FindKeptVersion) -> int:
    device = context.device
    retained, newest = device.ledger.retained, device.ledger.tip.number

    def find() -> int:
        found = None if request.later else retained.at_or_before(min(request.version, newest))
        return next(retained.numbers(min(request.version, newest), newest + 1)) if found is None else found

    return await page_lookup(device).get(find)


@handles(Download)
async def download(context: Context, request: Download, caller: Caller[PageEntry | None]) -> None:
    lookup, wanted = page_lookup(context.device), encode_path(request.path)
    records = Records((await lookup.get(lookup.workspace.state_at, request.when)).tree)
    if (top := await lookup.get(records.find, wanted)) is None:
        raise NoSuchPath(wanted, request.when)
    directories: dict[Ino, bytes] = {}
    async for page in SubtreeWalk(records, top, lookup.workspace.fetcher):
        for visit in page:
            place = wanted if visit.parent is None else _below(directories[visit.parent], visit.name)
            await caller.emit(await lookup.get(page_entry, records, visit.ino, place))
            if visit.inode.is_directory:
                directories[visit.ino] = place
            elif stat.S_ISREG(visit.inode.mode):
                stop = visit.inode.content.size_bytes if request.limit_bytes is None else request.limit_bytes
                span = ByteRange(os.fsdecode(place), 0, stop)
                await send_range(lookup, visit.inode.content, span, lambda _, data: caller.emit(None, data or b""))
            await trio.lowlevel.checkpoint()
        if request.limit_bytes is not None:
            break


def page_lookup(device: Device) -> Lookup:
    return Lookup(device, Missing.WAIT, device.fetcher.timeout_s)


def _below(directory: bytes, name: bytes) -> bytes:
    """Joins a name to its directory, and refuses a bad one: another writer made it, and it may end up in a tar file."""
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise OceanError(f"{quoted(directory)} holds a name that no file can have; run `oceanfs-ctl fsck`.")
    return os.path.join(directory, name)


def page_entry(records: Records, ino: Ino, path: bytes) -> PageEntry:
    kind, size_bytes, mode, mtime_ns, target, tag = facts_of(records, ino)
    return PageEntry(os.fsdecode(path), kind, size_bytes, records[ino].children, mode, str(mtime_ns), target, tag)
