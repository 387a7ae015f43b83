"""Has a full device fetch the content of a state before it shows that state.

A device can hear of a version before it has the blocks, as when it has been away, or when another commits alone. If it
showed the version and the link then failed, files that were readable a moment before would give I/O errors.
"""

from contextlib import suppress

import trio

from oceanfs.blocks.names import Bguid, name_in
from oceanfs.btree.tree import Tree
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import ROOT, Content, Ino, Link
from oceanfs.volume.records import Inherited, Records, nearest_above
from oceanfs.volume.units.kinds import unit_opened_at
from oceanfs.volume.units.repository import is_git_directory
from oceanfs.volume.working import WorkingCopy

MAX_AWAITED_NEW_BYTES = 64 << 20
"""New files beyond this show while they are on their way, so that a large import holds up no other change."""
IN_TURN_S, MAX_URGENT_BYTES = 0.5, 4 << 20
"""A change this small, which has not come in this time, is asked for again ahead of the bulk that it waits behind."""


async def fetch_coming_content(fetcher: Fetcher, working: WorkingCopy, coming: Tree) -> None:
    """Raises `Unavailable` if nobody in reach has the blocks. On a full disk it gives up, and reads ask the peers."""
    store, shown = coming.node_store.store, working.base
    if shown.root == coming.root or store.is_whole(name_in(coming.root)):
        return
    if not (await fetcher.retrying(lambda: Records(shown)[ROOT])).children:
        return  # This device has just joined, and has nothing to lose.
    lacking = _LackingContent(shown, coming)

    async def take(changes: list[InodeChange]) -> None:
        await fetcher.retrying(lacking.note, changes)
        if not fetcher.has_sources and lacking.awaited():
            raise Unavailable  # Each write here brings another try, which must not walk the whole difference.

    try:
        await visit_changes(shown, coming, fetcher, take)
        await fetcher.make_whole(lacking.databases, urgent=True)
        await _fetch_in_turn(fetcher, lacking.awaited())
    except Unavailable:
        if store.space.has_room_for_others:
            raise


async def _fetch_in_turn(fetcher: Fetcher, sizes: dict[Bguid, int]) -> None:
    """Shares the requests that the replicator makes anyway, so that nothing large comes twice."""
    if sum(sizes.values()) <= MAX_URGENT_BYTES:
        with trio.move_on_after(IN_TURN_S):
            await fetcher.make_whole(sizes, may_give_up=False)
            return
        with suppress(Unavailable):  # Unlike the fetch below, this one fails for a block that is known to be lost.
            await fetcher.make_whole(sizes, urgent=True)
    await fetcher.make_whole(sizes, may_give_up=False)


class _LackingContent:
    """Sorts the changed files whose content is not here by how much it would matter if it never came."""

    def __init__(self, shown: Tree, coming: Tree) -> None:
        self._store = coming.node_store.store
        self._old, self._new = old, new = Records(shown), Records(coming)
        self._former = Inherited(new, lambda ino: ino if ino in old else None, old.entry)
        """For each directory, the one that is shown now under its number or at its path."""
        self._git_directories = nearest_above(new, lambda ino: is_git_directory(new, ino))
        self.databases: set[Bguid] = set()
        self._needed: dict[Bguid, int] = {}
        """The size of each content that replaces a readable file, or that a repository here cannot do without."""
        self._fresh: dict[Bguid, int] = {}

    def note(self, changes: list[InodeChange]) -> None:
        for change in changes:
            if change.new is not None and change.content_changed and not self._is_here(change.new.content):
                self._sort(change.ino, change.new.content)

    def awaited(self) -> dict[Bguid, int]:
        """Returns all that is needed and the smallest of the new files, with their sizes."""
        found, left_bytes = dict(self._needed), MAX_AWAITED_NEW_BYTES
        for name in sorted(self._fresh, key=self._fresh.__getitem__):
            if (left_bytes := left_bytes - self._fresh[name]) < 0:
                break
            found[name] = self._fresh[name]
        return found

    def _sort(self, ino: Ino, content: Content) -> None:
        old, name = self._old, name_in(content.ref)
        if (link := old.first_link(ino) or self._new.first_link(ino)) is None:
            return
        unit = unit_opened_at(old, link) if link.parent in old else None
        if unit is not None and unit.is_kept_while_open:
            self.databases.add(name)
        elif (replaced := ino if ino in old else self._shown_at(link)) is not None:
            if self._is_here(old[replaced].content):
                self._needed[name] = content.size_bytes
        elif (top := self._git_directories.of(link.parent)) is not None and self._former.of(top) is not None:
            self._needed[name] = content.size_bytes
        else:
            self._fresh[name] = content.size_bytes

    def _shown_at(self, link: Link) -> Ino | None:
        return None if (parent := self._former.of(link.parent)) is None else self._old.entry(parent, link.name)

    def _is_here(self, content: Content) -> bool:
        """Damaged content counts, since waiting would not bring it."""
        if not content.ref:
            return True
        return self._store.is_whole(name := name_in(content.ref)) or name in self._store.catalog.damaged
