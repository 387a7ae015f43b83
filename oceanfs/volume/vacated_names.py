"""Remembers the names that programs have just vacated, so that each stays with its tree for a moment.

Many programs save by deleting a file or moving it aside, and then making it anew. If the patterns decided where the new
one goes, such a save could delete a shared file on every other device, or overwrite one that a local file shadowed.

So a shared file's name stays shared. A shared entry that is still there, although the program has just emptied its
name, gets a *whiteout*: this device does not show it until the moment has passed.
"""

import enum
from collections import OrderedDict
from typing import NamedTuple

from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.saves import SAVE_WINDOW_NS


class Remainder(enum.Enum):
    """What the shared tree has under a name that a program has just vacated."""

    NOTHING = enum.auto()
    """The name had a shared file, and is now free."""
    SHADOWED = enum.auto()
    """A shared entry remains, which the program's local one had shadowed."""
    KEPT = enum.auto()
    """The program moved the shared entry to an ignored path, and it remains for the other devices."""
    PARENT = enum.auto()
    """The program removed a directory, which remains for the sake of what is kept in it."""


class Vacancy(NamedTuple):
    """When and how a name was vacated."""

    left: Remainder
    since_ns: int
    is_deletion: bool


class VacatedNames:
    """The recently vacated names, and the whiteouts on those that still have a shared entry."""

    def __init__(self, layers: Layers) -> None:
        self._layers = layers
        self._emptied: OrderedDict[Link, Vacancy] = OrderedDict()
        self._whiteouts: dict[Link, Vacancy] = {}

    def note(self, link: Link, vacancy: Vacancy, remaining: Ino | None) -> None:
        """Notes a vacated name. `remaining` is what the shared tree still has under it."""
        if remaining is not None:
            self._whiteouts[link], self._layers.whiteouts[link] = vacancy, remaining
            return
        self._emptied[link] = vacancy
        self._emptied.move_to_end(link)
        while vacancy.since_ns - next(iter(self._emptied.values())).since_ns > SAVE_WINDOW_NS:
            self._emptied.popitem(last=False)

    def left_at(self, link: Link, now_ns: int) -> Remainder | None:
        if link in self._whiteouts and self._layers.shared.entry(*link) == self._layers.whiteouts[link]:
            return self._whiteouts[link].left
        vacancy = self._emptied.get(link)
        return Remainder.NOTHING if vacancy is not None and now_ns - vacancy.since_ns <= SAVE_WINDOW_NS else None

    def end_deletions(self) -> None:
        """Expires the deleted names: whoever deletes a file and then waits for other devices is not saving it."""
        self._emptied = OrderedDict((link, each) for link, each in self._emptied.items() if not each.is_deletion)
        self._whiteouts |= {at: each._replace(since_ns=0) for at, each in self._whiteouts.items() if each.is_deletion}

    def due(self, now_ns: int) -> list[Link]:
        """Lists the whiteouts whose time is over."""
        return [link for link, each in self._whiteouts.items() if abs(now_ns - each.since_ns) > SAVE_WINDOW_NS]

    def remove_whiteout(self, link: Link) -> None:
        del self._whiteouts[link], self._layers.whiteouts[link]
