"""The one answer to "is my work safe?", which `status`, `doctor`, the page and the metrics all give."""

from oceanfs.api.status import Status, Verdict
from oceanfs.api.wording import counted, listed, still_written
from oceanfs.safety.copies import Copies
from oceanfs.safety.reasons import (
    ADD_A_COPY,
    absences,
    archive_shortfall,
    are_on_one_disk,
    missing_copies,
    shared_disk,
)

FAULTS = {
    "unannounced_departure": "This device has left the volume",
    "not_a_member": "This device has left the volume",
    "sync_failed": "This device's disk has failed",
    "fork": "Commits are halted",
    "damage": "Some data here is damaged",
    "disk_read_only": "This device's disk has turned read-only",
    "disk_full": "This device's disk is full",
    "task_failing": "Part of the daemon keeps failing",
    "left_behind": "This device's work reaches no other",
    "covered_files": "Some files are not in the volume yet",
}
"""The kinds of warning under which nothing is called safe, the gravest first, each with the verdict's title."""


def verdict_on(status: Status, copies: Copies) -> Verdict:
    """Names the gravest thing that is wrong. The kind is `safe` only if losing any one disk would lose nothing."""
    found = _of_faults(status) or _of_new_work(status, copies) or _of_copies(copies) or _of_key(copies)
    return found or _safe(status, copies)


def _of_faults(status: Status) -> Verdict | None:
    for kind, title in FAULTS.items():
        for caution in status.cautions:
            if caution.kind == kind:
                return Verdict(kind, "bad", title, caution.message, caution.advice)
    return None


def _of_new_work(status: Status, copies: Copies) -> Verdict | None:
    if status.pending and status.quorum:
        title = "Your latest work is being committed" if status.own_pending else "New work is being committed"
        advice = "`oceanfs-ctl sync` waits for that."
        return Verdict("uncommitted", "caution", title, "Until then it may be on one disk alone.", advice)
    if status.pending:
        until = "you run `oceanfs-ctl online`" if status.offline else "enough devices are connected to vote"
        whose = "Your latest work" if status.own_pending else "Work from other devices"
        away = absences([each for each in copies.others if not each.is_in_reach and not each.is_lazy])
        detail = " ".join(["It may be on one disk alone.", *away])
        advice = f"You can go on working, and it commits when {until}."
        return Verdict("uncommitted", "caution", f"{whose} is not committed yet", detail, advice)
    if status.unfinished:
        advice = "Save and close them, and run `oceanfs-ctl sync`."
        return Verdict("unfinished", "caution", "Some files are still open", still_written(status.unfinished), advice)
    return None


def _of_copies(copies: Copies) -> Verdict | None:
    if copies.is_on_two_disks:
        return None
    holders, full = copies.holders, [each for each in copies.devices if not each.is_lazy]
    reasons = [*missing_copies(copies), *archive_shortfall(copies)]
    advice = ADD_A_COPY
    if len(holders) < len(full):
        advice = "Leave the devices on and connected until they have it."
    elif copies.has_archive_apart:
        advice = "The daemon also does that by itself."
    elif copies.archive is not None and not copies.archive.is_readable:
        advice = "`oceanfs-ctl archive status` says what each target lacks."
    elif copies.archive is not None:
        advice = "Give the archive a target on another disk with `oceanfs-ctl archive set`, or invite another machine."
    if len(holders) > 1:
        kind, title = "one_disk", "Your work is on one disk only"
        if not are_on_one_disk(holders):
            kind, title = "unknown_disks", "Your work may be on one disk only"
        return Verdict(kind, "caution", title, " ".join([shared_disk(holders), *reasons]), advice)
    if len(full) > 1 or not holders or copies.has_archive_apart:
        title = "The newest version may have only one copy"
        where = f"only on {holders[0].name}" if holders else "on no device"
        cost = f"Version {copies.version:,} is known to be whole {where}."
    else:
        title = "Only one device keeps every file" if copies.others else "Your work is on this device only"
        unless = "" if holders[0] is copies.own else ", unless it has an archive"
        cost = f"Losing the disk of {holders[0].name} would lose files{unless}: it has the only full copy."
    return Verdict("one_copy", "caution", title, " ".join([cost, *reasons]), advice)


def _of_key(copies: Copies) -> Verdict | None:
    if copies.is_key_safe:
        return None
    keys, keyholders = copies.recovery_keys, [each for each in copies.devices if each.has_key]
    recent = [each for each in keyholders if each.is_recent] or keyholders
    names = listed([each.name for each in recent])
    if not copies.is_on_two_devices:
        title, cost = "The archive could not be opened", "It is the second copy, and only a recovery key opens it."
    elif len(recent) == 1:
        title, cost = f"Only {names} has the key", f"Losing {names} would lose the only key, and with it every file."
    else:
        title, cost = "The key may be on one disk only", f"Only {names} have it. {shared_disk(recent)}"
    if keys.left_on is not None:
        cost = f"{cost} The recovery key is on {keys.left_on}."
        advice = "Move that file to another disk, or export a new one."
    elif keys.is_waiting:
        cost = f"{cost} The recovery key does not work until its export commits."
        advice = "Connect more of the devices that vote."
    else:
        advice = "Run `oceanfs-ctl key export FILE` on an admin, and keep the file on another disk."
    return Verdict("only_key", "caution", title, cost, advice)


def _safe(status: Status, copies: Copies) -> Verdict:
    is_archived = copies.is_archived and copies.has_archive_apart
    places = [counted(len(copies.holders), "device")] * bool(copies.holders) + ["the archive"] * is_archived
    title = "The volume is safe" if status.role == "storage" else "Your work is safe"
    detail = f"Losing any one disk would lose nothing. Version {copies.version:,} is on {listed(places)}."
    if copies.needs_recovery_key:
        detail += " That holds as long as you have the recovery key's file."
    return Verdict("safe", "good", title, detail, None)
