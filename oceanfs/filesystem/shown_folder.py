"""Says which folder is shown in the place of which directory, whether or not anything is mounted."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Protocol

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.locks.device_locks import DeviceLocks
from oceanfs.volume.inode import Ino
from oceanfs.workspace.strict_calls import StrictCalls
from oceanfs.workspace.workspace import Workspace


class FolderSection(Protocol):
    """The part of a mount that serves one folder."""

    def show(self, directory: Ino, folder: "ShownFolder | None", *, is_switch: bool) -> None: ...

    def take_back(self, directory: Ino) -> None: ...

    def is_locked(self, ino: Ino) -> bool: ...

    def paused(self) -> AbstractContextManager[None]: ...


class ShownFolder:
    """One folder's files, with the nested folders that this device shows in the places of some directories."""

    def __init__(self, workspace: Workspace, strict_calls: StrictCalls, locks: DeviceLocks) -> None:
        self.workspace, self.strict_calls, self.locks = workspace, strict_calls, locks
        self.nested: dict[Ino, ShownFolder | None] = {}
        """None stands for a folder that belongs there and is not running. Its directory cannot be used meanwhile."""
        self.outer: tuple[ShownFolder, Ino] | None = None
        """The folder, and its directory, in whose place this one is shown."""
        self.section: FolderSection | None = None
        self.locks_by_path: Iterable[Ino] = ()
        """The files that WebDAV's clients have locked, which need not be open."""

    def place(self, directory: Ino, folder: "ShownFolder | None", *, is_switch: bool = False) -> None:
        """In a switch the folder has what the directory had, so programs keep their working directories and files."""
        if directory in self.nested and self.nested[directory] is folder:
            return
        self._release(directory)
        self.nested[directory] = folder
        names = self.workspace.working.names
        names.hidden.add(directory)
        if folder is not None:
            folder.outer, self.workspace.nested[directory] = (self, directory), folder.workspace
            folder.workspace.working.names.scopes.inherit(lambda: names.scope_of(directory))
        if self.section is not None:
            self.section.show(directory, folder, is_switch=is_switch)

    def take_back(self, directory: Ino) -> None:
        """Shows the directory's own content again."""
        if directory in self.nested:
            self._release(directory)
            del self.nested[directory]
            self.workspace.working.names.hidden.remove(directory)
            if self.section is not None:
                self.section.take_back(directory)

    def withdraw(self) -> None:
        """Is called before this folder's device stops."""
        if self.outer is not None:
            self.outer[0].place(self.outer[1], None)

    def is_locked(self, ino: Ino) -> bool:
        return self.section is not None and self.section.is_locked(ino)

    def paused(self) -> AbstractContextManager[None]:
        """Has programs wait with their changes, which then go to whichever folder has their files."""
        return nullcontext() if self.section is None else self.section.paused()

    def names_from_top(self) -> tuple[bytes, ...] | None:
        """Returns the path of this folder's root from its top folder's, or None if it has none."""
        if self.outer is None:
            return ()
        above, path = self.outer[0].names_from_top(), self.outer[0].path_of(self.outer[1])
        return None if above is None or path is None else (*above, *path.split(b"/"))

    def path_of(self, directory: Ino) -> bytes | None:
        """Returns None if the directory has been deleted."""
        with suppress(MissingBlock):
            return self.workspace.working.layers.shared.path_of(directory) or None
        return None

    def _release(self, directory: Ino) -> None:
        if (shown := self.nested.get(directory)) is not None:
            shown.outer = None
            del self.workspace.nested[directory]
            shown.workspace.working.names.scopes.inherit(None)
