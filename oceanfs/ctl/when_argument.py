"""Reads a WHEN on the command line, where a time may do without its `@`."""

import time
from collections.abc import Iterator

from oceanfs.api.call import ControlClient
from oceanfs.api.history import ListSnapshots
from oceanfs.ctl.output import remark
from oceanfs.statedir.directory import StateDirectory

WHEN_HELP = """\b
WHEN is a version number, a snapshot's name, 12 or more digits of a VGUID, or a time:
@2026-12-21, @2026-12-21T14:30, @yesterday, @2h-ago, '21 Dec 2026 2pm', '3 days ago'."""


def resolve_when(text: str, client: ControlClient) -> str:
    """Adds the `@` to a time. A snapshot's name always means that snapshot, however much it looks like a time."""
    from oceanfs.volume.moments import AmbiguousTime, parse_moment_ns
    from oceanfs.volume.when import SnapshotName, parse_when

    if text.startswith("@") or not isinstance(parse_when(text, 0), SnapshotName):
        return text
    try:
        time_ns = parse_moment_ns(text, time.time_ns())
        if time_ns is None:
            return text
    except AmbiguousTime:
        time_ns = None  # the daemon says why
    if any(snapshot.name == text for each in _with_parents(client) for snapshot in each.call(ListSnapshots())):
        return text
    if time_ns is not None:
        remark(f"No snapshot is named {text!r}, so it is read as a time.")
    return "@" + text


def _with_parents(client: ControlClient) -> Iterator[ControlClient]:
    yield client
    if (parent := StateDirectory(client.state).parent) is not None:
        yield from _with_parents(ControlClient(parent.path))
