"""The findings that the page lists below the verdict."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from oceanfs.api.page import ArchiveHealth, Overview
from oceanfs.api.status import Status
from oceanfs.api.wording import counted, describe_reach
from oceanfs.ui.remedies import Remedy

Level = Literal["good", "caution", "bad"]


@dataclass(frozen=True, slots=True)
class SafetyNote:
    """One statement on the page about the safety of the user's work."""

    level: Level
    title: str
    detail: str
    remedies: tuple[Remedy, ...] = ()


def findings_in(overview: Overview) -> Iterator[SafetyNote]:
    status = overview.status
    if status.pending:
        whose = "from here" if status.own_pending == status.pending else "from here and from other devices"
        detail = f"There are changes {whose if status.own_pending else 'from other devices'}."
        yield SafetyNote("caution", "Waiting to commit", f"{detail} The newest version is {status.version:,}.")
    else:
        yield SafetyNote("good", "All committed", f"The newest version is {status.version:,}.")
    detail = f"It is known to be on {status.copies:,} of {counted(len(status.members), 'device')}."
    yield SafetyNote("good" if overview.is_on_two_disks else "caution", "Copies of the newest version", detail)
    yield _reach(status)
    if overview.archive is not None:
        yield _archive(overview.archive, status.version, is_apart=overview.has_archive_apart)


def _reach(status: Status) -> SafetyNote:
    detail = " ".join(describe_reach(status))
    if status.offline:
        return SafetyNote("caution", "Offline", detail, (Remedy("go_online"),))
    if not status.quorum:
        return SafetyNote("caution", "Nothing can commit", detail or "The warnings say why.")
    if len(status.members) == 1:
        return SafetyNote("good", "No other devices", "This one commits by itself.")
    if detail:
        return SafetyNote("good", "Enough devices are connected", detail)
    return SafetyNote("good", "Nobody is missing", "Every device is connected.")


def _archive(archive: ArchiveHealth, newest: int, *, is_apart: bool) -> SafetyNote:
    targets = f"{archive.reachable} of {counted(archive.targets, 'target')} answered, and it takes {archive.need}."
    if archive.version is None:
        return SafetyNote("caution", "Nothing archived yet", targets)
    if not archive.recoverable:
        return SafetyNote("bad", "The archive cannot be read", targets)
    title = "Archived" if archive.version == newest else f"Archived up to version {archive.version:,}"
    if not is_apart:
        return SafetyNote("caution", title, f"{targets} It is not known to outlast the loss of a disk.")
    return SafetyNote("caution" if archive.is_failing else "good", title, targets)
