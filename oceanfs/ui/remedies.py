"""Chooses the buttons that go with a warning or a verdict. One that only a person or a terminal can mend has none."""

from dataclasses import dataclass

from oceanfs.api.page import Overview
from oceanfs.api.wording import describe_guarded

_BY_KIND = {
    "only_key": ("invite", "save_key"),
    "only_admin": ("invite_admin", "save_key"),
    "no_recovery_key": ("save_key",),
    "only_full_copy": ("invite",),
    "indispensable_voter": ("invite",),
    "one_disk": ("invite",),
    "unknown_disks": ("invite",),
    "abstaining": ("resume_voting",),
    "displaced": ("resume_voting",),
    "proxy": ("unproxy",),
    "covered_files": ("take_in",),
    "left_behind": ("files",),
    "damage": ("repair",),
    "disk_full": ("space",),
    "history_gave_way": ("space",),
    "set_aside": ("snapshots",),
    "mismerge": ("snapshots",),
    "unchecked_merge": ("snapshots",),
    "unpurged_snapshot": ("snapshots",),
    "fork_merged": ("conflicts",),
    "incomplete_file": ("conflicts",),
    "dropped_history": ("undo_losses", "confirm_losses"),
    "deleted_snapshot": ("undo_losses", "confirm_losses"),
    "purge": ("undo_losses", "confirm_losses"),
    "purge_waiting": ("undo_losses",),
}
_NEED_THE_KEY = {"files", "space", "snapshots", "conflicts", "go_back"}


@dataclass(frozen=True, slots=True)
class Remedy:
    """A button, by its name in `remedies.js`, with the device or the version that it is about."""

    action: str
    subject: str = ""


def remedies_for(kind: str, message: str, overview: Overview) -> list[Remedy]:
    status, found = overview.status, [Remedy(action) for action in _BY_KIND.get(kind, ())]
    if kind == "uncommitted" and status.offline:
        found = [Remedy("go_online")]
    elif kind == "one_copy" and sum(not each.lazy for each in status.members) < 2 and not overview.has_archive_apart:
        found = [Remedy("invite")]
    elif kind == "lie":
        liars = {each.device for each in status.proofs} - {status.device}
        found = [Remedy("remove", name) for name in liars if message.startswith(f"{name} ")]
    elif kind == "mass_change":
        versions = (each.version for each in overview.guarded if describe_guarded(each) == message)
        found = [*(Remedy("go_back", str(version)) for version in versions), Remedy("confirm_losses")]
    return [each for each in found if status.role != "storage" or each.action not in _NEED_THE_KEY]
