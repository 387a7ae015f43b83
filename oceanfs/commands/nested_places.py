"""How each shared directory that a folder's roster lists stands on this device."""

import os
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.diff import diff
from oceanfs.commands.handlers import Context
from oceanfs.history.roster import NestedFolder
from oceanfs.statedir.directory import StateDirectory
from oceanfs.volume.inode import ROOT, Ino
from oceanfs.volume.keys import key_for
from oceanfs.volume.nesting_marks import emptying_of, find_mark


@dataclass(frozen=True, slots=True)
class NestedPlace:
    """One shared directory, and the folder behind it if that runs here."""

    record: NestedFolder
    state: StateDirectory
    context: Context | None
    failure: str | None
    """Why the folder could not be started."""
    path: str | None = None
    """The path from the parent's root. A storage device does not know it."""
    is_deleted: bool = False
    has_hidden_copy: bool = False
    """Whether the parent's own tree still has what the directory held."""

    @property
    def is_shown(self) -> bool:
        return not (self.is_deleted or self.record.ended)

    @property
    def name(self) -> str:
        return self.state.path.name if self.path is None else self.path

    @property
    def title(self) -> str:
        """Words that name it in a sentence."""
        return f"the shared directory {self.name!r}"

    @property
    def guests(self) -> tuple[str, ...]:
        if self.context is None:
            return ()
        device = self.context.device
        return tuple(each.name for each in device.ledger.roster.members if device.census.is_guest(each.id))

    def aimed(self, text: str) -> str:
        """Makes the commands in a text act on this folder, wherever they are run."""
        return text.replace("`oceanfs-ctl ", f"`oceanfs-ctl --state {shlex.quote(str(self.state.path))} ")

    @property
    def absence(self) -> str:
        """A sentence that says why the folder does not run here."""
        if self.failure is not None:
            return f"The folder behind {self.title} could not be started. {self.failure}"
        return f"This device has not joined {self.title} yet."


def places_in(parent: Context) -> list[NestedPlace]:
    return [_place(parent, record) for record in parent.device.ledger.roster.nested]


def place_of(context: Context) -> NestedPlace | None:
    """Returns None for a top folder, and for one that `share` has made but not recorded yet."""
    if (parent := context.parent) is None:
        return None
    record = parent.device.ledger.roster.nested_folder(context.device.ledger.tip.volume)
    return None if record is None else _place(parent, record)


def places_below(context: Context) -> Iterator[NestedPlace]:
    """Yields the places at any depth, each before those inside it, and with its path from this folder's root."""
    for place in places_in(context):
        yield place
        for inner in places_below(place.context) if place.context else ():
            path = None if place.path is None or inner.path is None else f"{place.path}/{inner.path}"
            yield replace(inner, path=path, is_deleted=inner.is_deleted or place.is_deleted)


def running_below(context: Context) -> list[Context]:
    """Lists the folders that run inside this one at any depth, with those that have been unshared or deleted."""
    return [place.context for place in places_below(context) if place.context is not None]


def is_covered_by_parent(context: Context) -> bool:
    """Whether a nested folder has nothing but what its parent's hidden copy has too. That takes the key to tell."""
    place, workspace = place_of(context), context.device.workspace
    if place is None or workspace is None or not place.has_hidden_copy or workspace.working.has_unpublished:
        return False
    with suppress(MissingBlock):
        if (mark := find_mark(tree := workspace.working.base, place.record.volume)) is None:
            return not workspace.working.layers.shared[ROOT].children
        return bool(mark.base.root) and next(diff(mark.base, tree, key_for(ROOT, 0)), None) is None
    shown = context.mount.shown
    return shown is not None and shown.outer is None  # Until it has fetched the folder, it shows the parent's copy.


def _place(parent: Context, record: NestedFolder) -> NestedPlace:
    state, workspace = parent.state.nested(record.volume), parent.device.workspace
    place = NestedPlace(record, state, parent.nested.running.get(record.volume), parent.nested.failures.get(state.path))
    if workspace is not None:
        records = workspace.working.layers.shared
        with suppress(MissingBlock):
            if (directory := records.resolve(Ino(record.directory))) not in records:
                return replace(place, is_deleted=True)
            is_emptied = bool(emptying_of(workspace.working.base, record.volume))
            return replace(place, path=os.fsdecode(records.path_of(directory)), has_hidden_copy=not is_emptied)
    return place
