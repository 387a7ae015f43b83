"""`members --tree`."""

from collections import defaultdict

from oceanfs.api.status import MemberStatus, Status
from oceanfs.ctl.output import say


def say_tree(report: Status) -> None:
    """Each member names its own parent, so what they say need not fit together."""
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
    notes = [member.role, *["lazy"] * member.lazy, *["this device"] * (member.name == report.device)]
    if member.weight:
        notes.append(f"voter, {member.weight:.1%}")
    if not member.connected:
        notes.append("not connected")
    elif is_top and not member.weight:
        notes.append("no parent")
    return ", ".join(notes)
