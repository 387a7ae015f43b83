"""Says in sentences why a version has no second copy that counts. The verdict and `sync` share them."""

from collections.abc import Iterator
from datetime import datetime
from itertools import combinations

from oceanfs.api.wording import MAX_NAMED, counted, in_time, listed
from oceanfs.disks.identity import Medium, Relation, relation
from oceanfs.safety.copies import Copies, DeviceCopy

ADD_A_COPY = "Add a device on another machine with `oceanfs-ctl invite`, or an archive with `oceanfs-ctl archive set`."


def absences(devices: list[DeviceCopy]) -> Iterator[str]:
    for device in devices[:MAX_NAMED]:
        if device.heard_ns:
            when = f"{datetime.fromtimestamp(device.heard_ns / 1e9).astimezone():%Y-%m-%d %H:%M %Z}"
            yield f"{device.name} has not been heard from since {when}, {in_time(device.silent_s)} ago."
        else:
            yield f"{device.name} has not been heard from."
    if len(devices) > MAX_NAMED:
        yield f"Nor have {len(devices) - MAX_NAMED:,} more."


def missing_copies(copies: Copies) -> Iterator[str]:
    """Explains each device, other than a lazy one, whose copy does not count."""
    lacking = [each for each in copies.devices if not each.is_lazy and not each.counts]
    yield from absences([each for each in lacking if not each.is_in_reach])
    if names := [each.name for each in lacking if each.is_in_reach and each.is_sound]:
        yield f"It has not reached {listed(names)} yet."
    if names := [each.name for each in lacking if each.is_in_reach and not each.is_sound and each is not copies.own]:
        yield f"The copy on {listed(names)} is damaged, or relies on an archive; see `oceanfs-ctl status` there."


def are_on_one_disk(devices: list[DeviceCopy]) -> bool:
    disks = [each.disk for each in devices]
    return all(relation(*pair) is Relation.SAME for pair in combinations([disks[0], *set(disks[1:])], 2))


def shared_disk(devices: list[DeviceCopy]) -> str:
    """For two or more devices, of which no two are known to be on separate disks."""
    names = listed([each.name for each in devices])
    if are_on_one_disk(devices):
        return f"{names} are on the same disk."
    if volatile := [each.name for each in devices if each.disk.medium is Medium.MEMORY]:
        return f"The copy on {listed(volatile)} is in memory, and not on a disk."
    if all(each.has_offloaded for each in devices):
        return f"{names} have offloaded files, perhaps to the same disk."
    return f"Nothing shows that {names} are on separate disks."


def archive_shortfall(copies: Copies) -> Iterator[str]:
    """Explains why the archive is no second copy, if there is one."""
    if (archive := copies.archive) is None:
        return
    if archive.version is None:
        yield "Nothing has been archived yet."
    elif not archive.is_readable:
        found = f"{len(archive.targets)} of the {counted(archive.need, 'target')} that it takes"
        yield f"The archive cannot be counted on: {found} answered lately with all of their share."
    elif archive.lacking_blocks:
        yield "The archive lacks data that was damaged before it could be archived."
    elif archive.depends_on(copies.own.disk):
        yield "The archive is on this device's own disk, and would be lost with it."
    elif copies.own.has_offloaded and not copies.has_archive_apart:
        yield "Offloaded files are in the archive alone, and that would not outlast the loss of one of its disks."
    elif not copies.has_archive_apart:
        yield "Nothing shows that the archive is on another disk than this device."
    elif not copies.is_archived:
        yield f"The archive has version {archive.version:,}; `oceanfs-ctl archive now` brings it up to date."
