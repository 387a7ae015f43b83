"""The background tasks by which a folder looks after those that are nested in it."""

from oceanfs.commands.handlers import Context
from oceanfs.runtime.tasks import Task


def nesting_tasks(context: Context) -> list[Task]:
    tasks: list[Task] = []
    return tasks
