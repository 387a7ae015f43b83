"""Writes the script for one step: the call that the helper makes, and the names that it must find on its way.

The volume already shows the result, and perhaps later changes too. So the helper is shown the names as they were before
the step. The kernel keeps one set of names for all programs, and a name that it finds to have changed is dropped, which
marks it as deleted for whoever has it open. So a script never disturbs a name that a program here has since changed or
opened: the step then goes by way of a temporary name, or is left out.
"""

import stat
from contextlib import suppress
from dataclasses import dataclass, field

from oceanfs.blocks.names import MissingBlock
from oceanfs.filesystem.nodes import NodeTable
from oceanfs.filesystem.replay.backlog import Backlog, ChangeBatch
from oceanfs.filesystem.replay.plan import EDITS, ReplayAction, Step, temporary_link
from oceanfs.volume.inode import ROOT, FsError, Ino, Inode, Link
from oceanfs.volume.layers import is_local
from oceanfs.workspace.workspace import Workspace

Names = tuple[bytes, ...]
"""A path from the root of the mount."""
Call = tuple[str | int | Names, ...]
"""The name of one of the helper's functions, and its arguments."""


class NoPath(Exception):
    """A directory has gone, and the change that says where it was has not been queued."""


@dataclass(eq=False, slots=True)
class Script:
    """One attempt at a step."""

    step: Step
    batch: ChangeBatch
    call: Call = ()
    subject: Ino | None = None
    """The inode that the call acts on."""
    doomed: Ino | None = None
    """A real inode that the kernel will take for deleted."""
    invented: dict[Link, Ino | None] = field(default_factory=dict)
    """What the helper finds under each name that does not simply show the volume."""
    paths: dict[Link, Names] = field(default_factory=dict)
    kinds: dict[Ino, int] = field(default_factory=dict)
    """The type of each inode that the helper may meet, in case the volume lacks it."""
    looked_up: set[Link] = field(default_factory=set)
    """The invented names that the kernel has asked for. Under any other it may have something else cached."""
    lends_rights: bool = False
    """Whether the helper is shown to have the rights that its user lacks."""
    is_done: bool = False

    def changes(self, ino: Ino) -> bool:
        """Whether the kernel asks for the right to write this inode."""
        step = self.step
        if step.action in EDITS:
            return ino == self.subject
        parents = {link.parent for link in (step.source, step.target) if link}
        return ino in parents or (ino == self.subject and step.kind == stat.S_IFDIR and len(parents) > 1)


class ScriptWriter:
    """Fits steps to what the volume shows now."""

    def __init__(self, workspace: Workspace, nodes: NodeTable, backlog: Backlog) -> None:
        self._working, self._layers, self._view = workspace.working, workspace.working.layers, workspace.view
        self._nodes, self._backlog = nodes, backlog

    def located(self, step: Step) -> list[Step]:
        """Returns a step with the names that it has now. An edit has one step for each, as its `target`."""
        if step.source is None and step.target is None:
            assert step.ino is not None
            links = [Link(ROOT, b".")] if step.ino == ROOT else self._layers.shared.links(step.ino)
            shown = [link for link in links if step.ino == ROOT or self._layers.lookup(*link) == step.ino]
            return [step._replace(target=link) for link in shown[: 1 if step.action is ReplayAction.RECOUNT else None]]
        source, target = (link and self._unfolded(link) for link in (step.source, step.target))
        return [] if source == target else [step._replace(source=source, target=target)]

    def must_wait(self, step: Step) -> bool:
        """Whether the step would disturb a file that is open, and that may be closed in a moment."""
        if step.action in EDITS:
            # While the helper has it open for writing, a program cannot be started.
            is_open = step.action is ReplayAction.WRITE and step.ino in self._working.files.open
            return is_open and (inode := self.inode(step.ino)) is not None and bool(inode.mode & 0o111)
        return any(self._is_open(link) for link in (step.source, step.target) if link)

    def harmless(self, step: Step, batch: ChangeBatch) -> list[Step]:
        """Returns the step, or if it would disturb something, those that tell as much of it as can be told."""
        action, ino, kind, source, target, replaced = step
        if action in EDITS:
            return [step._replace(action=ReplayAction.TOUCH) if self.must_wait(step) else step]
        has_source = source is not None and self.may_invent(source, batch) and not self._shows(source, ino)
        if target is None:
            return [step] if has_source else self._removal_aside(step)
        if not self.may_invent(target, batch):
            is_written = action is ReplayAction.CREATE and kind == stat.S_IFREG and self._is_open(target)
            is_written &= not self._backlog.is_overtaken(target, batch)
            rest = self.harmless(step._replace(action=ReplayAction.WRITE), batch) if is_written else []
            if has_source and ino is not None:
                rest.append(Step(ReplayAction.REMOVE, None, kind, source))
            return rest + (self._removal_aside(replaced) if replaced else [])
        if source is not None and not has_source:
            return [step._replace(ino=ino if self._shows(target, ino) else None, source=temporary_link(target.parent))]
        return [step]

    def write(self, step: Step, batch: ChangeBatch) -> Script:
        action, ino, kind, source, target, replaced = step
        script = Script(step, batch)
        paths = [self._walk(link, script) for link in (source, target) if link]
        is_directory = kind == stat.S_IFDIR
        if action is ReplayAction.MOVE:
            assert source is not None and target is not None
            script.subject = script.invented[source] = self._cast(ino, kind, script)
            script.invented[target] = replaced and self._victim(replaced, script)
            script.call = ("rename", *paths)
        elif action is ReplayAction.REMOVE:
            assert source is not None
            script.subject = script.invented[source] = self._victim(step, script)
            script.call = ("rmdir" if is_directory else "unlink", *paths)
        elif action in (ReplayAction.CREATE, ReplayAction.LINK):
            assert target is not None
            script.invented[target] = None
            if action is ReplayAction.LINK or kind not in (stat.S_IFDIR, stat.S_IFREG):  # Their events are a FIFO's.
                script.subject, script.call = self._cast(None, stat.S_IFIFO, script), ("mkfifo", *paths)
            else:
                script.subject = self._cast(ino if self._shows(target, ino) else None, kind, script)
                script.call = ("mkdir", *paths) if is_directory else ("create", *paths, self._size_of(ino))
        else:
            script.subject = self._cast(ino, kind, script)
            script.call = ("write", *paths, self._size_of(ino)) if action is ReplayAction.WRITE else ("touch", *paths)
        return script

    def may_invent(self, link: Link, batch: ChangeBatch) -> bool:
        occupant = self._layers.lookup(*link)
        is_ignored = occupant is not None and is_local(occupant)
        return not (is_ignored or self._backlog.is_overtaken(link, batch) or self._is_open(link))

    def may_succeed(self, script: Script) -> bool:
        """Whether the kernel is about to act on the inodes that the script means, and will cache nothing untrue."""
        step = script.step
        if script.doomed is not None and self._has_names(script.doomed):
            return False
        if step.source is None:
            return True
        if self._shows(step.source, script.subject):
            return False
        if step.target is not None and step.target not in script.looked_up and self._layers.lookup(*step.target):
            return False
        return step.source in script.looked_up or self._is_still_cached(script)

    def path_of(self, directory: Ino) -> Names:
        """Returns the path that a directory has in the volume."""
        links = list(self._layers.ancestry(directory))
        if (links[-1].parent if links else directory) != ROOT:
            raise NoPath
        return tuple(link.name for link in reversed(links))

    def disturbed_by(self, script: Script) -> list[Ino]:
        """Returns the directories that the kernel holds, and has dropped from their true places to follow a script."""
        step, found = script.step, []
        for link in script.looked_up:
            ino = self._layers.lookup(*link)
            is_restored = script.is_done and link == step.target and ino == script.subject
            if ino and self._nodes.holds(ino) and not is_restored and self._layers.inode(ino).is_directory:
                found.append(ino)
        return found

    def parent_of(self, directory: Ino) -> Ino | None:
        with suppress(MissingBlock):
            return (link := self._layers.shared.first_link(directory)) and link.parent
        return None

    def heir_of(self, ino: Ino) -> Ino:
        with suppress(MissingBlock):
            return self._layers.shared.resolve(ino)
        return ino

    def inode(self, ino: Ino | None) -> Inode | None:
        with suppress(FsError):
            return None if ino is None else self._working.stat(ino)
        return None

    def _is_still_cached(self, script: Script) -> bool:
        """Whether the kernel must still have the moved inode under its old name, and may cache it under the new."""
        step, batch = script.step, script.batch
        assert step.source is not None
        occupant = self._layers.lookup(*step.source)
        return (
            step.source in batch.kept
            and step.target is not None
            and self._shows(step.target, script.subject)
            and batch.number == self._view.steps_made
            and not self._backlog.is_overtaken(step.source, batch)
            and not (occupant is not None and self._nodes.holds(occupant))
        )

    def _walk(self, link: Link, script: Script) -> Names:
        """Returns the path that a name has as far as watchers know, and adds the way there to the script."""
        way, seen = [link], {link.parent}
        while (directory := way[-1].parent) != ROOT:
            place = self._backlog.place_of(directory) or self._layers.shared.first_link(directory)
            if place is None or (place := self._unfolded(place)).parent in seen:
                raise NoPath
            way.append(place)
            seen.add(place.parent)
        if script.step.action is ReplayAction.MOVE and script.step.ino in seen:
            raise NoPath
        names: Names = ()
        for place, below in zip(reversed(way), [*(each.parent for each in reversed(way[:-1])), None], strict=True):
            script.paths[place] = names = (*names, place.name)
            script.kinds[place.parent] = stat.S_IFDIR
            if below is not None and not self._shows(place, below):
                script.invented[place] = below
        return names

    def _cast(self, ino: Ino | None, kind: int, script: Script) -> Ino:
        """Returns the inode, or for None a stand-in that no program can reach."""
        ino = ino or self._nodes.spare_ino()
        script.kinds[ino] = kind
        return ino

    def _victim(self, removal: Step, script: Script) -> Ino:
        """Returns the inode to remove. The kernel ends its watches, so it is the real one only if that is gone."""
        if self._is_doomed(removal.ino):
            script.doomed = removal.ino
        return self._cast(script.doomed, removal.kind, script)

    def _removal_aside(self, removal: Step) -> list[Step]:
        assert removal.source is not None
        is_doomed = self._is_doomed(removal.ino)
        return [removal._replace(source=temporary_link(self.heir_of(removal.source.parent)))] if is_doomed else []

    def _is_doomed(self, ino: Ino | None) -> bool:
        return ino is not None and self._nodes.holds(ino) and not self._has_names(ino)

    def _has_names(self, ino: Ino) -> bool:
        return (inode := self.inode(ino)) is not None and bool(inode.links)

    def _is_open(self, link: Link) -> bool:
        """Whether a program has opened a file under this very name. One that is yet to be moved is under its old."""
        ino = self._layers.lookup(*link)
        if ino is None or ino not in self._working.files.open or self._backlog.place_of(ino) is not None:
            return False
        return self._layers.inode(ino).links == 1

    def _shows(self, link: Link, ino: Ino | None) -> bool:
        return ino is not None and self._layers.lookup(*link) == ino

    def _size_of(self, ino: Ino | None) -> int:
        return 0 if (inode := self.inode(ino)) is None else inode.content.size_bytes

    def _unfolded(self, link: Link) -> Link:
        return link if (heir := self.heir_of(link.parent)) == link.parent else Link(heir, link.name)
