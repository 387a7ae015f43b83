"""Imports a git repository that the volume has too, by the merge that joins the work of two devices.

The repository is imported into a *side* tree, which has only the directories that lead to it. That is what a device
would have made that had never seen the volume's copy, so merging it gives what importing apart gives.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import trio
from blake3 import blake3

from oceanfs.btree.diff import diff
from oceanfs.btree.tree import Tree
from oceanfs.commands.importing.clashes import ClashResolver, ImportTarget
from oceanfs.commands.importing.importer import Importer, ImportPlace
from oceanfs.commands.importing.report import ImportAction, ImportReport
from oceanfs.merge.conflicts import open_conflicts
from oceanfs.merge.origin import Origin
from oceanfs.merge.three_way import merging
from oceanfs.merge.units.directory import Directory, joined
from oceanfs.merge.units.git.entries import UnreadableRepository
from oceanfs.merge.units.git.locations import checkout_at
from oceanfs.volume.inode import ROOT, Ino, Link
from oceanfs.volume.keys import KeyKind, split_key
from oceanfs.volume.records import Records
from oceanfs.volume.units.repository import DOT_GIT, Repository
from oceanfs.workspace.command_edit import CommandEdit
from oceanfs.workspace.orphan_adopter import run_merge
from oceanfs.workspace.workspace import Workspace

DRAFT_KEYS, STEP_KEYS = 5000, 1000


def merged_together(records: Records, places: list[ImportPlace]) -> list[list[ImportPlace]]:
    """Groups repositories into merges. Linked working trees must be in the same one as git's own directory."""

    def is_linked(place: ImportPlace) -> bool:
        top = Directory(records, ROOT).at(place.path)
        return bool(top.file(DOT_GIT) or top.ino(b".git/worktrees") or (top.ino(b"worktrees") and not top.ino(DOT_GIT)))

    linked = list(filter(is_linked, places))
    return [[place] for place in places if not is_linked(place)] + [linked] * bool(linked)


class RepositoryImport:
    """One merge of imported repositories into an edit."""

    def __init__(
        self,
        workspace: Workspace,
        edit: CommandEdit,
        target: ImportTarget,
        places: list[ImportPlace],
        report: ImportReport,
    ) -> None:
        self._workspace, self._edit, self._places, self._report = workspace, edit, places, report
        self._clashes = ClashResolver(target, workspace.device_name, overwrites=False)
        self._side = Records(Tree(workspace.node_store))
        self._skipped_before = len(report.skipped)

    async def begin(self) -> Records:
        """Returns the side tree, to import into."""
        self._side = await self._edit.do(self._ways_to_places, self._edit.records)
        return self._side

    async def do(self, step: Callable[[], None]) -> None:
        """Runs a step that changes the side tree."""
        await self._edit.do_in(self._side, step)

    async def write_out(self) -> None:
        if len(draft := self._side.draft) >= DRAFT_KEYS:
            draft.reset(draft.tree())

    async def finish(self, importers: list[Importer]) -> None:
        """Merges the side tree into the edit."""
        edit, fetcher, records = self._edit, self._workspace.fetcher, self._edit.records
        await self.do(self._fill_in_skipped)
        before, after = self._ways_to_places(self._side).draft.tree(), self._side.draft.tree()
        current = await edit.do(records.draft.tree)
        origin = Origin(self._workspace.device_name, blake3(after.root).digest())
        merged = await run_merge(lambda: merging(before, after, current, origin, fetcher.lost), fetcher.fetch_missing)
        await self._take(current, merged)
        known = set(await edit.do((earlier := Records(current)).conflicted))
        for ino in await edit.do(records.conflicted):
            if ino not in known:
                await edit.do(self._settle_copy, ino, earlier)
        for importer in importers:
            for place in importer.ignored:
                await edit.do(_copy_way, records, self._side, os.path.dirname(place.path))
            await edit.do(importer.carry_over, records, self._counterpart)
        for place in self._places:
            self._report.note(await edit.do(self._outcome, place, earlier), place.path)

    def _ways_to_places(self, source: Records) -> Records:
        records = Records(Tree(self._workspace.node_store))
        records.copy_inode(ROOT, source, ROOT)
        for place in self._places:
            _copy_way(records, source, place.path)
        return records

    def _fill_in_skipped(self) -> None:
        """Has the volume's files stand in for those that could not be read, which would otherwise count as deleted."""
        records = self._edit.records
        for skipped in self._report.skipped[self._skipped_before :]:
            for place in self._places:
                if (source := os.fsencode(skipped.path) + b"/").startswith(place.source + b"/"):
                    path = joined(place.path, source[len(place.source) :].strip(b"/"))
                    for each in (path, *(inner for inner, _ in Directory(records, ROOT).walk(path))):
                        _copy_way(self._side, records, each)

    async def _take(self, current: Tree, merged: Tree) -> None:
        """Makes the edit equal to `merged`. It needs no aliases, since no device has seen the side tree's inodes."""
        draft, start = self._edit.records.draft, b""
        while changes := await self._edit.do(lambda at: list(islice(diff(current, merged, at), STEP_KEYS)), start):
            for key, _, value in changes:
                if split_key(key)[1] != KeyKind.ALIAS:
                    draft.set(key, value)
            start = changes[-1].key + b"\0"
            await trio.lowlevel.checkpoint()

    def _settle_copy(self, ino: Ino, earlier: Records) -> None:
        """Treats a copy that the merge made as any import does: it is made once, and the newer has the name."""
        records = self._edit.records
        conflict, copy = records.conflict(ino), records.first_link(ino)
        if conflict is None or copy is None or copy.name != conflict.copy_name:
            return
        if (original := records.entry(*(link := Link(copy.parent, conflict.name)))) is not None:
            is_alike = records[original].is_directory == records[ino].is_directory
            action, copy = self._clashes.settle(link, copy, may_take_name=is_alike and not _is_gits(records, link))
            if copy is not None and earlier.entry(*copy) is None:
                self._report.note(action, records.path_at(link), records.path_at(copy))

    def _counterpart(self, ino: Ino) -> Ino | None:
        """Returns the inode of the edit that is as this one of the side tree is, if there is one."""
        records, imported = self._edit.records, self._side[ino]
        found = ino if ino in records else self._clashes.absorbed.get(ino) or records.find(self._side.path_of(ino))
        if found is None or (inode := records.inode(found)) is None:
            return None
        return found if (inode.is_directory, inode.content) == (imported.is_directory, imported.content) else None

    def _outcome(self, place: ImportPlace, earlier: Records) -> ImportAction:
        sides, prefix = (earlier, self._edit.records), os.path.join(place.path, b"")
        was, now = (
            {each.advice for each in open_conflicts(side) if (each.path + b"/").startswith(prefix)} for side in sides
        )
        return ImportAction.DIVERGED if now - was - {None} else ImportAction.MERGED


def _copy_way(records: Records, source: Records, path: bytes) -> None:
    """Copies what `records` lacks of a path, and not what is below it. The inodes keep their numbers."""
    parent = model = ROOT
    for name in filter(None, path.split(b"/")):
        if (found := source.entry(model, name)) is None or not records[parent].is_directory:
            return
        if (ino := records.entry(parent, name)) is None:
            if found not in records:
                records.copy_inode(found, source, found)
            elif records[found].is_directory:
                return
            records.link(ino := found, Link(parent, name))
        parent, model = ino, found


def _is_gits(records: Records, link: Link) -> bool:
    """Whether a file is one of git's own or is tracked, and so must stay as the merge has made it."""
    if Repository.at(records, link) is not None:
        return True
    path = b""
    for step in (link, *records.ancestry(link.parent)):
        path = joined(step.name, path)
        if records.entry(step.parent, DOT_GIT) is not None:
            state, checkout = checkout_at(Directory(records, step.parent))
            with suppress(UnreadableRepository):
                return state.index(checkout).entry(path) is not None
            return True
    return False
