"""The background tasks by which a folder looks after those that are nested in it."""

from oceanfs.api.nesting import Share
from oceanfs.commands.archive.inheriting import InheritedArchive
from oceanfs.commands.handlers import Context
from oceanfs.commands.nesting.following import RosterFollower
from oceanfs.commands.nesting.joining import NestedJoiner
from oceanfs.commands.nesting.recovery_keys import InheritedKeys
from oceanfs.commands.nesting.shared_directories import SharedDirectories
from oceanfs.commands.nesting.voters import VoterFollower
from oceanfs.runtime.tasks import Task


def nesting_tasks(context: Context) -> list[Task]:
    tasks: list[Task] = [context.part(SharedDirectories).run]
    tasks += [context.part(NestedJoiner).run]
    if (parent := context.parent) is not None:
        tasks += [RosterFollower(context.device, parent.device).run]
        tasks += [VoterFollower(context.device, parent.device, parent.locks[Share]).run]
        tasks += [context.part(InheritedArchive).run, InheritedKeys(context).run]
    return tasks
