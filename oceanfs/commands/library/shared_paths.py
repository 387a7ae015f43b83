"""Keeps the library out of a shared directory's hidden copy, which is stale or empty.

A request is not passed on to the nested folder, since that numbers its own versions and commits its own transactions.
"""

from collections.abc import Sequence

from oceanfs.commands.handlers import Context
from oceanfs.errors import NotAllowed
from oceanfs.history.roster import Aguid, Roster
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records


def shared_paths(roster: Roster, records: Records) -> dict[bytes, Aguid]:
    """Maps the path of each shared directory, with a final slash, to its volume."""
    found = {records.resolve(Ino(each.directory)): each.volume for each in roster.nested if not each.ended}
    return {records.path_of(directory) + b"/": volume for directory, volume in found.items() if directory in records}


def refuse_shared(context: Context, roster: Roster, records: Records, paths: Sequence[bytes]) -> None:
    """Refuses a path that is inside a shared directory. The directory's own counts if it ends in a slash."""
    for top, volume in shared_paths(roster, records).items():
        if any(path.startswith(top) for path in paths):
            state = str(context.state.nested(volume).path)
            raise NotAllowed(f"{quoted(top[:-1])} is shared, and so a volume of its own; use oceanfs.open({state!r}).")


def refuse_shared_now(context: Context, paths: Sequence[bytes]) -> None:
    if (roster := context.device.ledger.roster).nested:
        refuse_shared(context, roster, context.device.require_workspace().working.layers.shared, paths)
