"""Moves an entry, and all below it, from the shared tree to the local one or back. It gets new inode numbers there."""

import errno
import re
from collections.abc import Callable

from oceanfs.volume.ignore_scope import GITIGNORE
from oceanfs.volume.inode import FsError, Ino, InodeNumbers, Link
from oceanfs.volume.layers import ORIGINAL_NAME, Layers, is_local
from oceanfs.volume.records import Records
from oceanfs.volume.saves import SAVE_WINDOW_NS, is_backup_name
from oceanfs.volume.units.repository import DOT_GIT
from oceanfs.volume.units.unit import Finished

_TEMPORARY = re.compile(rb"^[._]?tmp|(?<![a-z])te?mp(?![a-z])", re.IGNORECASE)


class LayerMover:
    """Moves or copies entries between the shared and the local tree."""

    def __init__(self, layers: Layers, numbers: InodeNumbers) -> None:
        self._layers, self._numbers = layers, numbers
        self._last_synced = 0

    def note_sync(self) -> None:
        """Notes that the user has waited for other devices to get all files so far, so none of those is temporary."""
        self._last_synced = self._numbers.last

    def is_disposable(self, top: Ino, old: Link, new: Link, now_ns: int) -> bool:
        """Whether a shared entry can leave the volume at no loss to anybody.

        It can if it was never published, or if it is what a program has just built under a temporary name.
        """
        shared = self._layers.shared
        published, newest_ns, is_published = Records(shared.draft.base), 0, False
        for ino, _ in shared.subtree(top, old):
            is_published |= ino in published
            if shared[ino].lineage or (ino in published and not self._is_recent(ino)):
                return False
            newest_ns = max(newest_ns, shared[ino].ctime_ns)
        names = [old.name, *(link.name for link in shared.links(old.parent) if self._is_recent(old.parent))]
        is_temporary = is_backup_name(new.name, old.name) or any(map(_TEMPORARY.search, names))
        is_save = is_temporary or self._layers.local.entry(*new) is not None
        return not is_published or (is_save and now_ns - newest_ns <= SAVE_WINDOW_NS)

    def move(
        self, top: Ino, top_link: Link, local: bool, now_ns: int | None, stays_local: Callable[[Link, Ino], bool]
    ) -> dict[Ino, Ino]:
        """Links `top` in the local or the shared tree, and returns the new numbers. `stays_local` places the rest."""
        layers, moved = self._layers, dict[Ino, Ino]()
        queue = [(top, top_link)]
        is_returning = is_local(top) and layers.local.xattr(top, ORIGINAL_NAME) == top_link.name
        while queue:
            ino, link = queue.pop()
            # What was put aside stays local, even though its `.gitignore` may be gone.
            was_ignored = is_returning and layers.local.xattr(ino, ORIGINAL_NAME) is None
            twin, is_twin_local = ino, local if ino == top else was_ignored or stays_local(link, ino)
            if is_twin_local != is_local(ino):
                twin = self._twin(ino, moved)
                # `.git` and `.gitignore` decide where the others go, so they must leave the queue first.
                for name, child in sorted(layers.entries(ino), key=lambda entry: entry[0] in (DOT_GIT, GITIGNORE)):
                    layers.tree_of(child).unlink(child, Link(ino, name))
                    queue.append((child, Link(twin, name)))
            layers.link(twin, link, now_ns if ino == top else None)
        for ino in moved:
            left = layers.inode(ino)
            if left.links or left.children:  # one inode cannot be in both trees; `mv` then copies
                raise FsError(errno.EXDEV)
            layers.erase(ino, layers.tree_of(ino))
        return moved

    def copy_to_local(self, top: Ino, top_link: Link, now_ns: int, finished: Finished) -> dict[Ino, Ino]:
        """Is like `move`, but the shared tree keeps its entries, with each file as it was when last finished."""
        layers, copied = self._layers, dict[Ino, Ino]()
        queue = [(top, top_link)]
        while queue:
            ino, link = queue.pop()
            layers.link(twin := self._twin(ino, copied), link, now_ns if ino == top else None)
            for name, child in list(layers.entries(ino)):
                if is_local(child):
                    layers.local.unlink(child, Link(ino, name))
                    layers.link(child, Link(twin, name), None)
                else:
                    queue.append((child, Link(twin, name)))
        for ino in copied.keys() & finished.keys():
            if (whole := finished[ino]) is not None:
                layers.shared.put_inode(ino, layers.shared[ino].with_content_of(whole))
            elif not layers.shared[ino].lineage:
                for link in layers.shared.links(ino):
                    layers.shared.remove(ino, link)
        return copied

    def _twin(self, ino: Ino, twins: dict[Ino, Ino]) -> Ino:
        if ino not in twins:
            twins[ino] = self._numbers.take(local=not is_local(ino))
            self._layers.tree_of(twins[ino]).copy_inode(twins[ino], self._layers.tree_of(ino), ino)
            if is_local(ino) and self._layers.local.xattr(ino, ORIGINAL_NAME) is not None:
                self._layers.shared.set_xattr(twins[ino], ORIGINAL_NAME, None)
        return twins[ino]

    def _is_recent(self, ino: Ino) -> bool:
        return ino in self._numbers and ino > self._last_synced
