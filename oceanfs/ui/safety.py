"""Answers "is my work safe?". It says yes only if losing any one device would lose nothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from oceanfs.api.page import ArchiveHealth, Overview
from oceanfs.api.status import Status
from oceanfs.api.wording import counted, describe_reach

Level = Literal["good", "caution", "bad"]


@dataclass(frozen=True, slots=True)
class SafetyNote:
    """One statement on the page about the safety of the user's work."""

    level: Level
    title: str
    detail: str


def verdict_on(overview: Overview) -> SafetyNote:
    status, archive = overview.status, overview.archive
    is_sound = archive is not None and archive.recoverable and not archive.lacking_blocks
    is_archived = bool(archive and is_sound and archive.version == status.version)
    keyholders = [member.name for member in status.members if member.role != "storage"]
    if not status.member:
        return SafetyNote("bad", "This device has left the volume", "It shows what it had then, and takes no changes.")
    if status.halted:
        detail = "Each device keeps its own work. The warning below says what to do."
        return SafetyNote("bad", "Commits are halted", detail)
    if status.damaged_blocks:
        return SafetyNote("bad", "Some data here is damaged", "`oceanfs-ctl fsck` names the files that it touches.")
    if status.disk_full:
        return SafetyNote("bad", "This device's disk is full", "New work is refused until there is room.")
    if status.own_pending and status.quorum:
        detail = "Until then it may be on this device alone."
        return SafetyNote("caution", "Your latest work is being committed", detail)
    if status.own_pending:
        until = "you run `oceanfs-ctl online`" if status.offline else "enough devices are connected to vote"
        detail = f"It may be on this device alone. You can go on working, and it commits when {until}."
        return SafetyNote("caution", "Your latest work is not committed yet", detail)
    if status.copies + is_archived < 2:
        return _too_few_copies(status, archive)
    if len(keyholders) < 2 and not overview.has_recovery_key:
        detail = "If it is lost, nobody can read the other copies. Run `oceanfs-ctl key export FILE` on it."
        return SafetyNote("caution", f"Only {keyholders[0]} has the key", detail)
    where = counted(status.copies, "device") + " and in the archive" * is_archived
    if status.role == "storage":
        return SafetyNote("good", "The volume is safe", f"The newest version that this device knows of is on {where}.")
    return SafetyNote("good", "Your work is safe", f"Everything written here is committed, and is on {where}.")


def _too_few_copies(status: Status, archive: ArchiveHealth | None) -> SafetyNote:
    if archive is not None and archive.recoverable:
        detail = f"The archive has version {archive.version}. `oceanfs-ctl archive now` brings it up to date."
        return SafetyNote("caution", "The newest version may have only one copy", detail)
    if len(status.members) == 1:
        detail = "If its disk is lost, so are your files. Add a device with `oceanfs-ctl invite`."
        return SafetyNote("caution", "Your work is on this device only", detail)
    if sum(not member.lazy for member in status.members) < 2:
        detail = "The others are lazy, and keep only what they use. Add a device with `oceanfs-ctl invite`."
        return SafetyNote("caution", "Only one device keeps every file", detail)
    detail = "Everything written here is committed, but a second device is not known to hold all of it yet."
    return SafetyNote("caution", "The newest version may have only one copy", detail)


def findings_in(overview: Overview) -> Iterator[SafetyNote]:
    status = overview.status
    if status.pending:
        own, others = counted(status.own_pending, "update"), status.pending - status.own_pending
        yield SafetyNote("caution", "Waiting to commit", f"{own} from here, {others:,} from others.")
    else:
        yield SafetyNote("good", "All committed", f"The newest version is {status.version:,}.")
    detail = f"It is known to be on {status.copies:,} of {counted(len(status.members), 'device')}."
    yield SafetyNote("good" if status.copies > 1 else "caution", "Copies of the newest version", detail)
    yield _reach(status)
    if overview.archive is not None:
        yield _archive(overview.archive, status.version)


def _reach(status: Status) -> SafetyNote:
    detail = " ".join(describe_reach(status))
    if status.offline:
        return SafetyNote("caution", "Offline", detail)
    if not status.quorum:
        return SafetyNote("caution", "Nothing can commit", detail or "The warnings say why.")
    if len(status.members) == 1:
        return SafetyNote("good", "No other devices", "This one commits by itself.")
    if detail:
        return SafetyNote("good", "Enough devices are connected", detail)
    return SafetyNote("good", "Nobody is missing", "Every device is connected.")


def _archive(archive: ArchiveHealth, newest: int) -> SafetyNote:
    targets = f"{archive.reachable} of {counted(archive.targets, 'target')} answered, and it takes {archive.need}."
    if archive.version is None:
        return SafetyNote("caution", "Nothing archived yet", targets)
    if not archive.recoverable:
        return SafetyNote("bad", "The archive cannot be read", targets)
    title = "Archived" if archive.version == newest else f"Archived up to version {archive.version:,}"
    return SafetyNote("caution" if archive.is_failing else "good", title, targets)
