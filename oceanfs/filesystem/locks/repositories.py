"""Has a lock inside a git repository wait for a running command, which holds back all of the repository's files."""

from collections.abc import Collection, Iterable
from contextlib import suppress

import trio

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.locks.open_files import OpenFiles
from oceanfs.volume.inode import Ino
from oceanfs.volume.units.repository import Repository
from oceanfs.volume.units.unit import Unit
from oceanfs.volume.working import WorkingCopy
from oceanfs.workspace.workspace import Workspace

MAX_COMMAND_S = 3.0
"""The wait must end, since the command may itself be waiting for the lock, in a hook."""
_POLL_S = 0.01


def is_within(working: WorkingCopy, ino: Ino, units: Iterable[Unit]) -> bool:
    """Whether a file is in any repository among these units."""
    if tops := {unit.top for unit in units if isinstance(unit, Repository)}:
        with suppress(MissingBlock):
            return any(link.parent in tops for link in working.layers.ancestry(ino))
    return False


async def until_git_is_done(workspace: Workspace, files: OpenFiles, nodes: Collection[int]) -> None:
    working, in_progress = workspace.working, workspace.working.files.in_progress
    inos = [files.nodes.ino(node) for node in nodes if node not in files.nodes.virtual]
    with trio.move_on_after(MAX_COMMAND_S):
        in_progress.end_commands()
        while any(is_within(working, ino, (each.unit for each in in_progress.commands)) for ino in inos):
            await trio.sleep(_POLL_S)
            in_progress.end_commands()
