"""Carries a shared directory's changes from the volume that it has left to the one that it has moved to.

After `share` that is inward, from the parent's hidden copy to the nested volume, and after `unshare` it is outward. The
first pass brings the content. Later ones bring what devices wrote in the old place, as when they were offline. Each
pass is a three-way merge whose base is what the last one brought. It is a guarded update, so whichever writers try it,
it happens once.
"""

import stat
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

import trio
from blake3 import blake3

from oceanfs.blocks.names import MissingBlock, name_in
from oceanfs.btree.tree import Edit, Tree
from oceanfs.commands.nesting.mirror import PAGE, Mirror, Numbering, TreeContent, edits_to_reach, written
from oceanfs.commands.nesting.patterns import copy_settings
from oceanfs.device import Device
from oceanfs.history.roster import NestedFolder
from oceanfs.keys.signed import Digest
from oceanfs.merge.origin import Origin
from oceanfs.merge.three_way import merging
from oceanfs.volume.beneath import Beneath
from oceanfs.volume.changes import inode_changes
from oceanfs.volume.inode import ROOT, Ino, Inode
from oceanfs.volume.keys import VOLUME, KeyKind, key_for, split_key
from oceanfs.volume.nesting_marks import (
    CarriedVersion,
    CarryMark,
    emptying_key,
    emptying_of,
    find_mark,
    mark_key,
    number_after_unshare,
    put_mark,
)
from oceanfs.volume.records import Records
from oceanfs.workspace.guards import Guard, KeyCondition
from oceanfs.workspace.orphan_adopter import run_merge

REST_S = 0.02


@dataclass(frozen=True, slots=True)
class _Pass:
    """The directory as the source has it now, and the edits that lead there from what was last carried."""

    base: Tree
    content: TreeContent
    edits: list[Edit]
    is_top_kept: bool
    """Whether the directory itself has a conflict, as when one device moved it and another deleted it."""


def committed_tree(device: Device) -> Tree:
    """Returns the tree of a device's newest version."""
    return Tree.opened(device.require_workspace().node_store, device.ledger.tip.version.body.root)


class Carrier(ABC):
    """What the two directions have in common."""

    def __init__(self, source: Device, target: Device, folder: NestedFolder) -> None:
        self.source, self.target, self.folder = source, target, folder
        self._from, self._to = source.require_workspace(), target.require_workspace()
        self._volume, self._directory = folder.volume, Ino(folder.directory)
        self._carried: Tree | None = None
        """A tree of the source that is known to have nothing more to carry."""
        self._passing = trio.Lock()

    @abstractmethod
    def source_top(self, source: Records) -> Ino | None:
        """Returns the directory in the source, or None if it has been deleted."""

    @abstractmethod
    def target_top(self, target: Records) -> Ino | None: ...

    @abstractmethod
    async def _base_and_numbering(self, source: Tree, target: Tree) -> tuple[Tree, Numbering]: ...

    @abstractmethod
    def _guard(self, target: Tree) -> Guard: ...

    def _directory_in(self, parent: Records) -> Ino | None:
        return ino if (ino := parent.resolve(self._directory)) in parent else None

    def mark(self) -> CarryMark | None:
        return find_mark(self._to.working.base, self._volume)

    async def has_directory(self) -> bool:
        """Whether the parent still has the directory. If not there is nothing to carry, or nowhere to."""
        source, target = self._from.working.layers.shared, self._to.working.layers.shared
        tops = (
            await self._from.fetcher.retrying(self.source_top, source),
            await self._to.fetcher.retrying(self.target_top, target),
        )
        return None not in tops

    async def has_carried(self, source: Tree) -> bool:
        """Whether all that this tree of the source has in the directory is in what the target shows."""
        if (mark := await self._to.fetcher.retrying(self.mark)) is None:
            return not await self.has_directory()
        if mark.version.root == name_in(source.root):
            return True
        if self._carried is None or await self.differ(self._carried, source):
            with self._from.holding(lambda: [source.root]), self.target.collector.paused():
                found = await self._plan(source, self._to.working.base)
            if found is not None and found.edits:
                return False
        self._carried = source
        return True

    async def differ(self, old: Tree, new: Tree) -> bool:
        """Whether the directory may differ between two trees of the source."""
        with suppress(MissingBlock):
            if (top := self.source_top(Records(new))) is None or top != self.source_top(Records(old)):
                return top is not None
            if (inode := Records(new)[top]) == Records(old)[top] and not inode.children:
                return False
            beneath, changes = Beneath(old, new, {top}), inode_changes(old, new)
            while page := list(islice(changes, PAGE)):
                if any(change.ino == top or beneath.touches(change) for change in page):
                    return True
                await trio.lowlevel.checkpoint()
            return False
        return True

    async def catch_up(self) -> None:
        """Waits until the target shows what the source's newest version has now, whoever carries that."""
        tip, signals = self.source.ledger.tip, self.source.changed | self.target.changed
        while True:
            firings, mark = signals.firings, await self._to.fetcher.retrying(self.mark)
            if mark is not None and mark.version >= CarriedVersion(tip.generation, tip.number):
                return
            if await self.has_carried(committed_tree(self.source)):
                return
            await signals.until_changed(lambda: signals.firings, firings)
            await trio.sleep(REST_S)

    async def carry(self) -> None:
        """Brings over the source's newest version, unless another device has."""
        async with self._passing:
            await self.target.require_strict_calls().settle()
            while not await self._try_to_carry():
                await self._to.view.until_shown()

    async def _try_to_carry(self) -> bool:
        tip = self.source.ledger.tip
        source = committed_tree(self.source)
        await self._to.view.until_shown()
        if await self.has_carried(source):
            return True
        with self._from.holding(lambda: [source.root]), self.target.collector.paused():
            target = (await self._to.fetcher.retrying(self._to.present)).tree
            mark = await self._to.fetcher.retrying(find_mark, target, self._volume)
            emptying = await self._from.fetcher.retrying(emptying_of, source, self._volume)
            version = CarriedVersion(tip.generation, tip.number, emptying)
            if (mark and mark.version >= version) or (found := await self._plan(source, target)) is None:
                return True
            after = await written(found.base, found.edits, self._from, self._to)
            result = await self._merged(found, after, target, version)
            if mark is None and not self.folder.ended:
                await self._from.fetcher.retrying(copy_settings, Records(source), self._directory, result)
            await self._to.fetcher.retrying(put_mark, result, self._volume, CarryMark(version, after))
            tree = await self._to.fetcher.retrying(result.draft.tree)
            guard = await self._to.fetcher.retrying(self._guard, target)
            is_committed = await self.target.require_strict_calls().commit(target, tree, guard)
        await self.target.store.sync()
        self._carried = source if is_committed else self._carried
        return is_committed

    async def _plan(self, source: Tree, target: Tree) -> _Pass | None:
        top = await self._from.fetcher.retrying(self.source_top, Records(source))
        if top is None or await self._to.fetcher.retrying(self.target_top, Records(target)) is None:
            return None
        base, number = await self._base_and_numbering(source, target)
        content = await Mirror(source, top, number, self._from.fetcher).content()
        is_top_kept = await self._from.fetcher.retrying(Records(source).conflict, top) is not None
        return _Pass(base, content, await edits_to_reach(content, base, self._to.fetcher), is_top_kept)

    async def _merged(self, found: _Pass, after: Tree, target: Tree, version: CarriedVersion) -> Records:
        fetcher, before = self._to.fetcher, found.base
        if not before.root and await fetcher.retrying(_is_blank, target):  # as at the first pass: nothing to merge with
            settings = await fetcher.retrying(lambda: list(target.scan(key_for(VOLUME, 0), key_for(ROOT, 0))))
            return Records(await fetcher.retrying(after.edited, settings))
        if not before.root or (not self.folder.ended and _deletes_all(found)):
            before = await fetcher.retrying(_only_top, after, self._directory if self.folder.ended else ROOT)
        tag = Digest(blake3(self._volume + repr(version).encode()).digest())
        origin = Origin(self.source.ledger.roster.name_of(self.source.ledger.tip.version.body.proposer), tag)
        merge = partial(merging, before, after, target, origin, fetcher.lost)
        return Records(await run_merge(merge, fetcher.fetch_missing))


class InwardCarrier(Carrier):
    """Carries from the parent to the nested volume. Inodes keep their numbers, and the directory is the root."""

    def source_top(self, source: Records) -> Ino | None:
        return self._directory_in(source)

    def target_top(self, target: Records) -> Ino | None:
        return ROOT

    async def _base_and_numbering(self, source: Tree, target: Tree) -> tuple[Tree, Numbering]:
        top = await self._from.fetcher.retrying(self.source_top, Records(source))
        emptying = await self._from.fetcher.retrying(emptying_of, source, self._volume)
        mark = await self._to.fetcher.retrying(find_mark, target, self._volume)
        base = mark.base if mark and mark.version.emptying == emptying else Tree(target.node_store)
        return base, lambda ino: ROOT if ino == top else ino

    def _guard(self, target: Tree) -> Guard:
        return Guard((KeyCondition.as_in(target, mark_key(self._volume)),))


class OutwardCarrier(Carrier):
    """Carries from the nested volume back to the parent.

    A guest chose some of the inode numbers, and may have chosen those of files elsewhere in the parent. So an inode
    keeps its number only where the hidden copy has it, and otherwise gets one that no guest can foresee.
    """

    def source_top(self, source: Records) -> Ino | None:
        return ROOT

    def target_top(self, target: Records) -> Ino | None:
        return self._directory_in(target)

    async def _base_and_numbering(self, source: Tree, target: Tree) -> tuple[Tree, Numbering]:
        retrying = self._to.fetcher.retrying
        mark = await retrying(find_mark, target, self._volume)
        if mark is not None and mark.base.root:
            return mark.base, await self._numbering(source, mark.base)
        base, inward = Tree(target.node_store), await self._from.fetcher.retrying(find_mark, source, self._volume)
        emptying = await retrying(emptying_of, target, self._volume)
        if mark is None and inward is not None and inward.base.root and inward.version.emptying == emptying:
            number = await self._numbering(inward.base, target)
            content = await Mirror(inward.base, ROOT, number, self._from.fetcher).content()
            base = await written(base, await edits_to_reach(content, base, self._to.fetcher), self._from, self._to)
            base = await retrying(_with_content_of_originals, base, Records(target))
        return base, await self._numbering(source, target)

    async def _numbering(self, source: Tree, holder: Tree) -> Numbering:
        """Keeps the number of each inode that `holder` has beneath the directory, as the same kind of thing.

        The first number of a file that has been saved over is kept too, for as long as no inode has it.
        """
        theirs, ours, kinds = Records(source), Records(holder), dict[Ino, int | None]()
        if (top := await self._to.fetcher.retrying(self.target_top, ours)) is not None:
            for key, value in (await Mirror(holder, top, Ino, self._to.fetcher).content()).items():
                ino, kind, _ = split_key(key)
                if kind == KeyKind.INODE and ino not in (ROOT, top):
                    kinds[ino] = stat.S_IFMT(Inode.from_value(value).mode)
                elif kind == KeyKind.HEIR:
                    kinds.setdefault(ino, None)
        secret = self.target.ledger.chain.version(0).id

        def number(ino: Ino) -> Ino:
            if ino == ROOT:
                return self._directory
            inode = theirs.inode(ino) if ino in kinds else None
            if ino in kinds and (inode is None or stat.S_IFMT(inode.mode) == kinds[ino]):
                return ino
            return number_after_unshare(secret, self._volume, ino)

        return number

    def _guard(self, target: Tree) -> Guard:
        keys = mark_key(self._volume), emptying_key(self._volume)
        return Guard(tuple(KeyCondition.as_in(target, key) for key in keys))


def _with_content_of_originals(mirror: Tree, originals: Records) -> Tree:
    """Undoes the sealing anew of what has only gone to the nested volume and back, so that it counts as unchanged."""
    edits: list[Edit] = []
    for key, value in mirror.scan(key_for(ROOT, 0), b"\xff"):
        ino, kind, _ = split_key(key)
        if kind == KeyKind.INODE and value.ref and (original := originals.inode(ino)) is not None:
            copy = Inode.from_value(value)
            if copy.content != original.content and copy.reads_like(original):
                edits.append((key, copy._replace(content=original.content).to_value()))
    return mirror.edited(edits)


def _is_blank(tree: Tree) -> bool:
    return not Records(tree)[ROOT].children


def _only_top(tree: Tree, top: Ino) -> Tree:
    """Returns a tree with just the directory, and the root above it, so that merging from it deletes nothing."""
    full, bare = Records(tree), Records(Tree(tree.node_store))
    for ino in {ROOT, top}:
        bare.copy_inode(ino, full, ino)
    for link in full.links(top):
        bare.link(top, link)
    return bare.draft.tree()


def _deletes_all(found: _Pass) -> bool:
    """Whether a merge kept something against its deletion, and no other file of the base is left.

    That is how the directory looks after a device that did not know of the guests has deleted it, while another changed
    it. If nothing had to be kept, the directory is there because only its files were meant to go.
    """
    if not found.is_top_kept and all(split_key(key)[1] != KeyKind.CONFLICT for key in found.content):
        return False
    changed = {key for key, _ in found.edits}
    for key, value in found.content.items():
        ino, kind, _ = split_key(key)
        if kind == KeyKind.INODE and not (inode := Inode.from_value(value)).is_directory:
            was_there = key not in changed or inode.lineage or found.base.get(key) is not None
            if was_there and key_for(ino, KeyKind.CONFLICT) not in found.content:
                return False
    return True
