"""Sentences about a device's status, and other words that several commands or the page share."""

import math
from collections.abc import Sequence

from oceanfs.api.retention import GuardedPast
from oceanfs.api.status import MemberStatus, Status

MAX_NAMED = 5


def describe_reach(status: Status) -> list[str]:
    """Returns whole sentences, and none if every device is connected and changes commit."""
    if not status.member:  # the others refuse it, and a warning says why
        return []
    away = [member for member in status.members if not member.connected]
    if status.offline:
        sentences = ["This device is offline; `oceanfs-ctl online` reconnects it."]
    else:
        names = [member.name for member in away]
        sentences = [f"{listed(names)} {'is' if len(away) == 1 else 'are'} off or out of reach."] if away else []
    if status.halted:  # a warning says why nothing commits
        return sentences
    writes = status.role in ("admin", "writer")
    if not status.quorum:
        saved = "Your changes are saved here" if status.own_pending else "New changes will be saved here"
        effect = f"{saved}, but cannot commit" if writes else "No new version can be confirmed here"
        sentences.append(f"{effect} {_until(status, away)}.")
    elif away:
        deciding = [each.name for each in status.members if each.connected and _decides_alone(each, status)]
        who = "this device" if status.device in deciding else "".join(deciding)
        cause = f"{who} has the deciding vote" if deciding else "enough devices are connected to vote"
        sentences.append(f"{'Your changes' if writes else 'Changes'} still commit, because {cause}.")
    return sentences


def _until(status: Status, away: list[MemberStatus]) -> str:
    voters = [member for member in away if member.weight]
    if not voters:
        return "for now; the warnings say why"
    if status.offline:
        return "until it is online"
    if deciding := [member.name for member in voters if _decides_alone(member, status)]:
        return f"until {deciding[0]} is back, because it has the deciding vote"
    return f"until {voters[0].name} is back" if len(voters) == 1 else "until more of the devices that vote are back"


def _decides_alone(member: MemberStatus, status: Status) -> bool:
    return member.weight > (2 / 3 if status.byzantine else 1 / 2)


def listed(every: Sequence[str]) -> str:
    names = list(every[:MAX_NAMED])
    if len(every) > MAX_NAMED:
        names.append(f"{len(every) - MAX_NAMED:,} more")
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def still_written(paths: tuple[str, ...]) -> str:
    return f"Still being written here, and not shown elsewhere until closed or synced: {', '.join(paths)}."


def in_time(time_s: float) -> str:
    """Spells a duration in one unit, rounded up."""
    units = ((86_400, "day"), (3600, "hour"), (60, "minute"))
    unit_s, unit = next((each for each in units if time_s >= 2 * each[0]), (1, "second"))
    return counted(max(math.ceil(time_s / unit_s), 1), unit)


def in_units(size_bytes: int) -> str:
    for power, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")):
        if size_bytes >> power:
            return f"{size_bytes / (1 << power):.1f} {unit}"
    return counted(size_bytes, "byte")


def describe_guarded(guarded: GuardedPast) -> str:
    until, names = guarded.until[:10], ", ".join(map(repr, guarded.snapshots))
    if guarded.kind == "dropped_history":
        return (
            f"{guarded.device} dropped the history before version {guarded.version}, which is kept here until {until}."
        )
    if guarded.kind == "purge":
        also = f", and {counted(guarded.whole_versions, 'whole version')}" if guarded.whole_versions else ""
        what = f"{guarded.device} purged a path's past{also}"
        return f"In version {guarded.version}, {what}. That is kept here until {until}."
    if guarded.kind == "deleted_snapshot":
        which = f" ({names})" if names else ""
        return f"{guarded.device} deleted or changed a snapshot{which}, which is kept here until {until}."
    return (
        f"{guarded.device} deleted or rewrote much of the volume at once, as seen on {guarded.noticed[:10]} at "
        f"{guarded.noticed[11:16]}. Version {guarded.version}, from before that, is kept until {until}."
    )
