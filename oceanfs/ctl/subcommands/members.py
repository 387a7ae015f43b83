from collections import defaultdict

import click

from oceanfs.api.membership import SetMember
from oceanfs.api.status import GetStatus, MemberStatus, Status
from oceanfs.ctl.options import ROLES, device_argument, examples
from oceanfs.ctl.output import json_option, remark, say, say_json
from oceanfs.ctl.subcommands.status import say_members
from oceanfs.ctl.target import CommandTarget, pass_target


@click.group(invoke_without_command=True, epilog=examples("members", "members --tree"))
@click.option("--tree", "as_tree", is_flag=True, help="Draw who feeds whom.")
@json_option
@click.pass_context
def members(context: click.Context, as_tree: bool, as_json: bool) -> None:
    """List the volume's devices, or change one."""
    if context.invoked_subcommand is None:
        report = context.obj.client().call(GetStatus())
        if as_json:
            say_json(report.members)
        elif as_tree:
            _say_tree(report)
        else:
            say_members(report)


@members.command("set", epilog=examples("members set desktop --role admin", "members set laptop --no-voter"))
@device_argument
@click.option("--role", type=ROLES, help="Making it a storage device starts a new key epoch.")
@click.option("--voter/--no-voter", default=None, help="Give it an equal share of the weight, or take all of it.")
@pass_target
def set_(target: CommandTarget, device: str, role: str | None, voter: bool | None) -> None:
    """Change a device's role, or whether it votes. For admins.

    A device that stops being a writer loses what it had not committed; only its own `@` history keeps that.
    """
    if role is None and voter is None:
        raise click.UsageError("Give --role, --voter or --no-voter.")
    is_changed = target.client().call(SetMember(device, role=role, voter=voter))
    remark(f"Changed {device}." if is_changed else f"{device} is that already.")


def _say_tree(report: Status) -> None:
    """Draws who feeds whom. Each member names its own parent, so what they say need not form a tree."""
    children: defaultdict[str | None, list[MemberStatus]] = defaultdict(list)
    for member in report.members:
        children[member.parent].append(member)
    drawn: set[str] = set()
    tops = sorted(report.members, key=lambda member: (member.parent is not None, not member.weight))
    stack = [(member, "", "") for member in reversed(tops)]
    while stack:
        member, lead, indent = stack.pop()
        if member.name in drawn:
            continue
        drawn.add(member.name)
        say(f"{lead}{member.name} ({_about(member, report, is_top=not lead)})")
        for place, child in enumerate(reversed(children[member.name])):
            branch, stem = ("├── ", "│   ") if place else ("└── ", "    ")
            stack.append((child, indent + branch, indent + stem))


def _about(member: MemberStatus, report: Status, *, is_top: bool) -> str:
    notes = [
        member.role,
        *["guest"] * member.guest,
        *["lazy"] * member.lazy,
        *["this device"] * (member.name == report.device),
    ]
    if member.weight:
        notes.append(f"voter, {member.weight:.1%}")
    if not member.connected:
        notes.append("not connected")
    elif is_top and not member.weight:
        notes.append("no parent")
    return ", ".join(notes)
