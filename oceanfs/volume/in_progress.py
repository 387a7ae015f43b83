"""Tracks what this device's programs are in the middle of: writing a file, or running a command in a repository."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from oceanfs.blocks.names import Ref
from oceanfs.volume.inode import Ino, Inode
from oceanfs.volume.units.unit import Finished, Unit


@dataclass(slots=True)
class _Writing:
    whole: Inode | None
    since_ns: int
    handles: set[Hashable]
    """The handles that have written since the file was last whole."""


@dataclass(frozen=True, slots=True)
class RunningCommand:
    """A git command that is running in a repository."""

    unit: Unit
    runner: int
    """The process, or the lock file, by which the command is known."""
    since_ns: int
    is_running: Callable[[], bool]


class WorkInProgress:
    """The unfinished writes and running commands. It calls `on_release` when one of them ends."""

    def __init__(self, on_release: Callable[[], None]) -> None:
        self._on_release = on_release
        self._writing: dict[Ino, _Writing] = {}
        self.commands: list[RunningCommand] = []

    def is_writing(self, ino: Ino) -> bool:
        return ino in self._writing

    def is_writing_another(self, ino: Ino) -> bool:
        return len(self._writing) > (ino in self._writing)

    def finished(self) -> Finished:
        return {ino: writing.whole for ino, writing in self._writing.items()}

    def last_whole(self, ino: Ino) -> Inode | None:
        """Returns a file as it was before the writing that is under way, unless there is none or the file is new."""
        return self._writing[ino].whole if ino in self._writing else None

    def began_writing(self, ino: Ino, whole: Inode | None, now_ns: int) -> None:
        self._writing[ino] = _Writing(whole, now_ns, set())

    def wrote(self, ino: Ino, handle: Hashable) -> None:
        self._writing[ino].handles.add(handle)

    def closed(self, ino: Ino, handle: Hashable) -> None:
        if (writing := self._writing.get(ino)) is not None:
            writing.handles.discard(handle)
            if not writing.handles:
                self.finish(ino)

    def finish(self, ino: Ino) -> None:
        """Notes that the file is whole as it is now."""
        if self._writing.pop(ino, None) is not None:
            self._on_release()

    def relocate(self, old: Ino, new: Ino) -> None:
        if old in self._writing:
            self._writing[new] = self._writing.pop(old)

    def end_commands(self, run_by: int | None = None) -> None:
        """Forgets the commands that have ended, and any of this runner's. Nothing reports a command's end."""
        running = [command for command in self.commands if command.runner != run_by and command.is_running()]
        if len(running) < len(self.commands):
            self.commands = running
            self._on_release()

    def end_all(self) -> None:
        self._writing, self.commands = {}, []
        self._on_release()

    def is_about_to_finish(self, now_ns: int, write_ns: int, command_ns: int) -> bool:
        """Whether a write or a command began so recently that it is better waited for than withheld."""
        if any(0 <= now_ns - writing.since_ns < write_ns for writing in self._writing.values()):
            return True
        return any(0 <= now_ns - command.since_ns < command_ns for command in self.commands)

    def refs(self) -> list[Ref]:
        return [whole.content.ref for whole in self.finished().values() if whole and whole.content.ref]
