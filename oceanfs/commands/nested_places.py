"""How each shared directory that a folder's roster lists stands on this device."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from oceanfs.blocks.names import MissingBlock
from oceanfs.commands.handlers import Context
from oceanfs.history.roster import NestedFolder
from oceanfs.statedir.directory import StateDirectory
from oceanfs.transfer.subtree import quoted
from oceanfs.volume.inode import Ino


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
        return f"the shared directory {quoted(os.fsencode(self.name))}"

    @property
    def absence(self) -> str:
        """A sentence that says why the folder does not run here."""
        if self.failure is not None:
            return f"The folder behind {self.title} could not be started. {self.failure}"
        if self.state.has_volume:
            return f"The folder behind {self.title} is starting."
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


def _place(parent: Context, record: NestedFolder) -> NestedPlace:
    state, workspace = parent.state.nested(record.volume), parent.device.workspace
    place = NestedPlace(record, state, parent.nested.running.get(record.volume), parent.nested.failures.get(state.path))
    if workspace is not None:
        records, directory = workspace.working.layers.shared, Ino(record.directory)
        with suppress(MissingBlock):
            if (inode := records.inode(directory)) is None:
                return replace(place, is_deleted=True)
            return replace(place, path=os.fsdecode(records.path_of(directory)), has_hidden_copy=inode.children > 0)
    return place
