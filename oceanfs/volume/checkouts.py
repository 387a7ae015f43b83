"""Tells which local files git has just checked out, so that they can be shared although a pattern matches them.

Otherwise a switch to another branch and back would delete them on every other device. A file that was local when git
removed it is the user's own, and is local again whenever git brings it back.
"""

from typing import NamedTuple

from blake3 import blake3

from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.layers import Layers, is_local
from oceanfs.volume.units.repository import DOT_GIT


class CheckoutPath(NamedTuple):
    """A path in a working tree."""

    top: Ino
    key: bytes
    """A hidden xattr. The local tree has it on `top` if the path's file was local when git removed it."""


class CheckedOutFiles:
    """The local files that git has just checked out, and that are waiting to be shared."""

    def __init__(self, layers: Layers) -> None:
        self._layers = layers
        self._made: set[Ino] = set()

    def __contains__(self, ino: Ino) -> bool:
        return ino in self._made

    def are_waiting(self) -> bool:
        """Whether any file that git has checked out is still local."""
        self._made = {ino for ino in self._made if ino in self._layers.local}
        return bool(self._made)

    def place_of(self, link: Link) -> CheckoutPath | None:
        """Returns a name's path in the working tree of a shared repository. Git's own files have none."""
        names = list[bytes]()
        for step in (link, *self._layers.ancestry(link.parent)):
            if step.name == DOT_GIT:
                break
            names.append(step.name)
            if (found := self._layers.lookup(step.parent, DOT_GIT)) is not None:
                key = b"oceanfs.local." + blake3(b"/".join(reversed(names))).digest(16)
                return None if is_local(found) else CheckoutPath(step.parent, key)
        return None

    def note_made(self, ino: Ino, place: CheckoutPath) -> None:
        if is_local(ino) and self._layers.local.xattr(*place) is None:
            self._made.add(ino)

    def note_removal(self, ino: Ino, place: CheckoutPath) -> None:
        layers, was_own = self._layers, is_local(ino) and ino not in self._made
        if was_own != (layers.local.xattr(*place) is not None):
            with layers.change():
                layers.make_stub(place.top)
                layers.local.set_xattr(*place, b"1" if was_own else None)
