"""The words of each notification. Names go only in the body, with whatever cannot be seen spelled out."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from oceanfs.api.wording import counted, listed
from oceanfs.merge.conflicts import OpenConflict
from oceanfs.notifications.desktop import DesktopNotice
from oceanfs.safety.reasons import ADD_A_COPY

MAX_PATH_CHARACTERS = 80


@dataclass(frozen=True, slots=True)
class NoticeOrigin:
    """The shared directory whose folder a notification comes from."""

    path: str
    aimed: Callable[[str], str]
    """Makes the commands in a text act on that folder."""
    is_covered: bool
    """Whether the parent has all of its content too, and so tells of any risk to that."""


def from_origin(notice: DesktopNotice, origin: NoticeOrigin | None) -> DesktopNotice:
    if origin is None:
        return notice
    return replace(
        notice, body=f"In the shared directory {_shown(os.fsencode(origin.path))}: {origin.aimed(notice.body)}"
    )


def of_conflicts(conflicts: Sequence[OpenConflict]) -> DesktopNotice:
    paths = listed([_shown(path) for path in dict.fromkeys(each.path for each in conflicts)])
    return DesktopNotice(
        counted(len(conflicts), "new conflict"),
        f"Changes made on different devices clashed in {paths}. Nothing was lost. To choose, run "
        "`oceanfs-ctl ui --open`.",
    )


def of_mass_change(device: str, version: int) -> DesktopNotice:
    return DesktopNotice(
        "Many files were deleted or rewritten",
        f"The device {device} changed much of the volume at once. If that was not meant, `oceanfs-ctl restore / --at "
        f"{version}` goes back.",
        is_urgent=True,
    )


def of_exposure(*, is_committed: bool, has_company: bool) -> DesktopNotice:
    advice = "Connect your other devices; `oceanfs-ctl status` says what is missing." if has_company else ADD_A_COPY
    if is_committed:
        return DesktopNotice("Your work has been on one disk for a day", f"No second copy is known. {advice}")
    return DesktopNotice("Your work has not committed for a day", f"It may be on this disk alone. {advice}")


def _shown(path: bytes) -> str:
    text = os.fsdecode(path) or "/"
    return repr(text if len(text) <= MAX_PATH_CHARACTERS else "…" + text[-MAX_PATH_CHARACTERS:])
