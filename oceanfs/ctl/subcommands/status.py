import click

from oceanfs.api.call import ControlClient
from oceanfs.api.status import GetStatus, HoldStatus, MemberStatus, SharedStatus, Status
from oceanfs.api.wording import counted, describe_reach, in_time, in_units, listed, still_written
from oceanfs.ctl.options import examples
from oceanfs.ctl.output import json_option, say, say_json, say_table
from oceanfs.ctl.target import CommandTarget, pass_target


@click.command(epilog=examples("status", "status --json"))
@json_option
@pass_target
def status(target: CommandTarget, as_json: bool) -> None:
    """Is my work safe, is it committed, and who is missing."""
    report = ControlClient(target.volume().path).call_within(GetStatus())
    if as_json:
        say_json(report)
        return
    where = f"mounted{' strictly' * report.strict} on {report.mountpoint}" if report.mountpoint else "not mounted"
    say(f"{report.device} ({report.role}), {where}")
    for line in _findings(report):
        say(line)
    say()
    for line in _verdict(report):
        say(line)
    say()
    say_members(report)
    if report.warnings:
        say()
    for warning in report.warnings:
        say(f"Warning: {warning}")


def _findings(report: Status) -> list[str]:
    if report.own_pending:
        lines = [f"{counted(report.own_pending, 'update')} written here, not committed yet."]
    else:
        lines = [f"Everything {'else ' if report.unfinished else ''}written here is committed."]
    if report.unfinished:
        lines.insert(0, still_written(report.unfinished))
    if others := report.pending - report.own_pending:
        lines.append(f"{counted(others, 'update')} from other devices, not committed yet.")
    devices = counted(len(report.members), "device")
    lines.append(f"Version {report.version} is known to be on {report.copies} of {devices}.")
    if report.stale_s is None:
        lines.append("Too few devices have confirmed that it is the newest, so this device may be out of date.")
    elif len(report.members) > 1:
        lines.append(f"It was confirmed as the newest {in_time(report.stale_s)} ago.")
    if report.parent is not None:
        what = "new versions" if report.lease == "full" else "notices of new versions"
        lines.append(f"This device asks {report.parent} for {what}.")
    if report.missing_versions:
        until = "when it is needed" if report.lazy and report.role == "reader" else "in the background"
        lines.append(f"Its history lacks {counted(report.missing_versions, 'older version')}, and is fetched {until}.")
    if report.cached_bytes is not None and report.cache_size_bytes is not None:
        used = in_units(min(report.cached_bytes, report.cache_size_bytes))
        lines.append(f"This device is lazy. Its cache uses at most {used} of its {in_units(report.cache_size_bytes)}.")
    lines += [f"It holds {_held(each)} for {each.device}, for {in_time(each.left_s)} more." for each in report.holding]
    lines += [f"{each.device} holds {_held(each)} for it, for {in_time(each.left_s)} more." for each in report.held_by]
    lines += describe_reach(report)
    lines += map(_shared, report.shared)
    if report.conflicts:
        lines.append(f"{counted(report.conflicts, 'conflict')} to look at; see `oceanfs-ctl conflicts`.")
    return lines


def _verdict(report: Status) -> list[str]:
    verdict = report.verdict
    if report.safe:
        return [f"{verdict.title}. {verdict.detail}"]
    lines = [f"Not safe: {verdict.title[0].lower()}{verdict.title[1:]}."]
    is_said_elsewhere = verdict.level == "bad" or verdict.kind == "unfinished"
    return lines if is_said_elsewhere else [*lines, f"{verdict.detail} {verdict.advice}"]


def _shared(shared: SharedStatus) -> str:
    if not shared.running:
        return f"{shared.name!r} is shared."
    return f"{shared.name!r} is shared{f' with {listed(shared.guests)}' if shared.guests else ', and has no guests'}."


def _held(hold: HoldStatus) -> str:
    what = "a path that is not here" if hold.path is None else "the volume" if hold.path == "." else hold.path
    return what if hold.size_bytes is None else f"{what} ({in_units(hold.size_bytes)})"


def say_members(report: Status) -> None:
    def row(member: MemberStatus) -> tuple[str, ...]:
        link = "this device" if member.name == report.device else "connected" if member.connected else "not connected"
        link += f" ({member.way_in_words})" if member.way else ""
        is_near = member.neighbour or member.name == report.device
        holds = f"version {member.holds}" if member.holds is not None else "fetching" if is_near else "?"
        holds = "what it uses" if member.lazy else holds
        weight = f"{member.weight:.3%}" if member.weight else "-"
        weight += f" ({member.lent:.3%} lent)" if member.lent else ""
        weight += "" if member.target is None else f" (target {member.target:g})"
        return member.name, member.role + " (guest)" * member.guest, weight, link, holds

    say_table([("DEVICE", "ROLE", "VOTE", "LINK", "HOLDS"), *map(row, report.members)])
