"""Checks of the volume's devices together: who is in reach, and what the loss of any one would cost."""

from collections.abc import Iterator

from oceanfs.api.status import MemberStatus, Status
from oceanfs.ctl.checkup.facts import DeviceFacts
from oceanfs.ctl.checkup.finding import Finding
from oceanfs.ctl.checkup.ways import how_to_cross
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.net.address import Address

_CHECKED_ELSEWHERE = {"only_key", "only_admin", "only_full_copy", "indispensable_voter", "disk_full"}
_PROBLEMS = {"damage", "disk_read_only", "sync_failed", "task_failing"}


def reachability(facts: DeviceFacts) -> Iterator[Finding]:
    if (status := facts.status) is None:
        yield _unasked("reachability", facts)
        return
    absent = ", ".join(member.name for member in status.members if not member.connected)
    cost = "" if status.quorum else " Nothing written here commits meanwhile."
    if not status.member:
        yield Finding("reachability", "skipped", "This device is no longer a member.")
    elif status.offline:
        yield Finding("reachability", "warning", f"This device is offline.{cost}", "Run `oceanfs-ctl online`.")
    elif absent:
        message = f"Not in reach: {absent}.{cost}"
        yield Finding("reachability", "warning" if status.quorum else "problem", message, _how_to_reach(status))
    elif len(status.members) == 1:
        yield Finding("reachability", "ok", "There is no other device to reach.")
    else:
        port = "" if status.listening is None else f" This one listens on port {Address.parse(status.listening).port}."
        yield Finding("reachability", "ok", f"All {len(status.members)} devices are in reach.{port}")


def commits(facts: DeviceFacts) -> Iterator[Finding]:
    if (status := facts.status) is None:
        yield _unasked("commits", facts)
        return
    if status.halted:
        advice = "Run `oceanfs-ctl recover --key FILE` on one device."
        yield Finding("commits", "problem", "Commits are halted, since the volume has forked.", advice)
        return
    voters = [member for member in status.members if member.weight]
    present = [voter for voter in voters if voter.connected and (status.voting or voter.name != status.device)]
    if needed := _indispensable(voters, status):
        yield Finding("commits", "warning", f"Losing {_any_of(needed)} would stop commits.", _how_to_spread(status))
    elif not status.quorum:
        message = "Too few voters are in reach, so nothing commits now."
        yield Finding("commits", "warning", message, "Bring back the others; `oceanfs-ctl status` says who is missing.")
    elif needed := _indispensable(present, status):
        away = ", ".join(voter.name for voter in voters if voter not in present)
        message = f"With {away} not voting, losing {_any_of(needed)} would stop commits."
        yield Finding(
            "commits", "warning", message, f"Bring back {away}, or `oceanfs-ctl revoke` what is gone for good."
        )
    else:
        yield Finding("commits", "ok", f"Commits go on without any one of the {len(voters)} voters.")


def data(facts: DeviceFacts) -> Iterator[Finding]:
    if (status := facts.status) is None:
        yield _unasked("data", facts)
        return
    verdict = status.verdict
    if status.safe:
        yield Finding("data", "ok", f"{verdict.title}. {verdict.detail}")
    else:
        yield Finding("data", "warning", f"Not safe. {verdict.title}. {verdict.detail}", verdict.advice)
    if any(each.kind == "only_admin" for each in status.cautions):
        (admin,) = (member.name for member in status.members if member.role == "admin")
        message = f"Losing {admin} would lose the only admin, and no device could be added."
        yield Finding(
            "data", "warning", message, "On it, run `oceanfs-ctl key export FILE` and keep the file elsewhere."
        )


def volume(facts: DeviceFacts) -> Iterator[Finding]:
    """Reports whatever else `status` warns of."""
    for each in () if facts.status is None else facts.status.cautions:
        if each.kind not in _CHECKED_ELSEWHERE:
            yield Finding("volume", "problem" if each.kind in _PROBLEMS else "warning", each.message, each.advice)


def _indispensable(voters: list[MemberStatus], status: Status) -> list[str]:
    units = {voter.name: round(voter.weight * TOTAL_UNITS) for voter in voters}
    over, under = (2, 3) if status.byzantine else (1, 2)
    return [name for name, own in units.items() if under * (sum(units.values()) - own) <= over * TOTAL_UNITS]


def _how_to_spread(status: Status) -> str:
    enough, voters = 4 if status.byzantine else 3, [member for member in status.members if member.weight]
    if len(voters) >= enough:
        return "Even out the weights with `oceanfs-ctl weight give DEVICE PERCENT` on the heaviest."
    idle = [each.name for each in status.members if each.connected and not (each.weight or each.lent or each.lazy)]
    how = f"members set {idle[0]} --voter" if idle else "invite --voter"
    return f"With {enough} voters any one may be lost; add one with `oceanfs-ctl {how}`. A storage server will do."


def _how_to_reach(status: Status) -> str:
    listening = None if status.listening is None else Address.parse(status.listening)
    if listening is not None and listening.is_loopback:
        return (
            "See that they are running. This device listens on loopback, so if they are on other machines, run "
            "`oceanfs-ctl config listen ''`."
        )
    port = "" if listening is None else f" (here, {listening.port})"
    return (
        f"See that they are running, and that a firewall lets in the TCP port of at least one side{port}. "
        f"{how_to_cross(status)} If one is gone for good, `oceanfs-ctl revoke` it."
    )


def _any_of(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} or {names[-1]}"


def _unasked(check: str, facts: DeviceFacts) -> Finding:
    if not facts.has_volume:
        return Finding(check, "skipped", "There is no volume.")
    return Finding(check, "skipped", "Only a daemon that is running and answers can tell.")
