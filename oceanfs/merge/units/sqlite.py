"""Keeps each SQLite database with its own log. An update applies to all its files or, if ours differ, to a copy.

Databases are compared by the pages that SQLite would read, so a side that only read or checkpointed changed nothing.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

from oceanfs.merge.inode_mapping import InodeEdit
from oceanfs.merge.sides import Sides
from oceanfs.merge.units.sqlite_logs import PAGE_SIZES
from oceanfs.merge.units.sqlite_pages import Files, comparing
from oceanfs.merge.units.unit_merge import InodeEdits, UnitMerge
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.companions import beside, companions, data_of, has_sqlite_header, main_file
from oceanfs.volume.inode import ContentForm, Ino


@dataclass(frozen=True, slots=True)
class _CompanionPlan:
    edit: InodeEdit
    our_companions: dict[bytes, Ino]
    """The companions of the edit's target."""
    their_companions: dict[bytes, Ino] | None
    """The companions that replace those, or None if the target keeps its own."""
    main: Ino | None = None
    """Our file, if the update's content goes elsewhere and at most its name changes."""


class SqliteDatabases(UnitMerge):
    """Merges the SQLite databases that an update touches. A *set* is a main file with its companions."""

    def __init__(self, sides: Sides) -> None:
        super().__init__(sides)
        self._before, self._ours, self._theirs = sides.before, sides.ours, sides.theirs
        self._mapping, self._placement = sides.mapping, sides.placement
        self._plans: list[_CompanionPlan] = []
        self._examined: set[Ino] = set()
        self._matched: set[Ino] = set()

    def claim(self, edits: InodeEdits) -> Iterator[None]:
        for edit in list(edits.values()):
            yield from self._claim(edit, edits)
            yield

    def _claim(self, edit: InodeEdit, edits: InodeEdits) -> Iterator[None]:
        """If the edit is of a database, takes its companions out of `edits` and settles the main file's target."""
        change = edit.change
        if not any(inode and inode.is_file for inode in (change.old, change.new)):
            return
        records, ino = (self._before, change.ino) if change.new is None else (self._theirs, edit.becomes)
        link = records.first_link(ino)
        if link is not None and (main := main_file(records, link)) is not None:
            saved = (each for each in edits.values() if each.becomes == main)
            found = edits.get(main) or (next(saved, None) if main not in self._before else None)
            if found is None and not (main in self._before and main in self._theirs):
                return
            edit = found or InodeEdit(InodeChange(main, self._before[main], self._theirs[main]), main)
        if edit.change.ino not in self._examined:
            self._examined.add(edit.change.ino)
            yield from self._plan(edit, edits)

    def finish(self, landed: dict[Ino, Ino]) -> Iterator[None]:
        """Puts each set's companions beside its main file."""
        ours = self._ours
        for plan in self._plans:
            yield
            main = plan.main or landed.get(plan.edit.change.ino)
            place = None if main is None else ours.first_link(ours.resolve(main))
            members = {suffix: ino for suffix, ino in plan.our_companions.items() if ino in ours}
            if place is None:
                members = {s: ino for s, ino in members.items() if s not in (plan.their_companions or {})}
                if plan.edit.target and plan.edit.target in ours:
                    continue
            for ino in members.values():
                for link in ours.links(ino):
                    ours.unlink(ino, link)
                if plan.their_companions is not None:
                    ours.erase(ino)
            if place is not None:
                if plan.their_companions is not None:
                    members = {suffix: self._add(ino) for suffix, ino in plan.their_companions.items()}
                for suffix, ino in members.items():
                    self._placement.attach(ino, beside(place, suffix))

    def _add(self, ino: Ino) -> Ino:
        if ino in self._ours:
            return self._placement.new_copy(ino)
        self._ours.copy_inode(ino, self._theirs, ino)
        return ino

    def _plan(self, edit: InodeEdit, edits: InodeEdits) -> Iterator[None]:
        before, ours, theirs, change = self._before, self._ours, self._theirs, edit.change
        old_link = before.first_link(change.ino)
        seen = companions(before, old_link)
        made = companions(theirs, theirs.first_link(edit.becomes) if change.new else old_link)
        if change.new is None and old_link is not None and theirs.entry(*old_link) is not None:
            made = {}  # they are those of the database that took its name
        mine = None if change.old is None else self._mapping.counterpart(change)
        if not (seen or made or (mine and companions(ours, ours.first_link(mine)))):
            if mine is not None:
                yield from self._plan_lone_file(edit, mine)
            return
        left, joined = {*seen.values()} - {*made.values()}, {*made.values()} - {*seen.values()}
        if any(ino in theirs for ino in left) or any(ino in before and not self._is_stray(ino) for ino in joined):
            return  # one was renamed into or out of the set, so it is a file like any other
        for ino in (*seen.values(), *made.values()):
            edits.pop(ino, None)
        edits[change.ino] = edit
        self._placement.distinct.add(edit.becomes)
        if change.old is not None and (match := (yield from self._match(change.ino, mine))) is not None:
            self._apply_to(match, edit)
            self._plans.append(_CompanionPlan(edit, companions(ours, ours.first_link(match)), made))
        elif change.new is None:
            del edits[change.ino]
            if mine is not None:
                self._placement.note_kept(mine, ours.links(mine)[0].name)
        elif (yield from self._drop_if_only_read(edit)):
            if mine is None:
                self._plans.append(_CompanionPlan(edit, {}, made))
            else:
                edit.target = mine
                self._plans.append(_CompanionPlan(edit, companions(ours, ours.first_link(mine)), None))
        else:
            edit.must_copy = True
            if mine is not None and change.unlinked:
                self._plans.append(_CompanionPlan(edit, companions(ours, ours.first_link(mine)), None, mine))
            self._plans.append(_CompanionPlan(edit, {}, made))

    def _plan_lone_file(self, edit: InodeEdit, mine: Ino) -> Iterator[None]:
        """Handles a database with no companion. Two checkpoints of one log give equal files, stored differently."""
        change = edit.change
        if change.old is None or not change.content_changed or self._ours[mine].content == change.old.content:
            return
        if not self._is_database(change.ino):
            return
        if (match := (yield from self._match(change.ino, mine))) is not None:
            self._apply_to(match, edit)
        elif (yield from self._drop_if_only_read(edit)):
            edit.target = mine

    def _is_database(self, ino: Ino) -> bool:
        """Rules most files out unread, or a lazy device would begin the merge again for each one's first block."""
        content = self._before[ino].content
        if content.size_bytes % min(PAGE_SIZES) and content.form != ContentForm.INLINE:
            return False
        with self._sides.unless_lost():
            return has_sqlite_header(self._before.node_store, content)
        return False

    def _apply_to(self, match: Ino, edit: InodeEdit) -> None:
        """Has the edit begin from our main file, so that the writer's replaces it even if only the log changed."""
        edit.target, old, mine = match, edit.change.old, self._ours[match]
        if old is not None and old.content != mine.content:
            edit.change = replace(edit.change, old=old.with_content_of(mine)._replace(mtime_ns=mine.mtime_ns))

    def _drop_if_only_read(self, edit: InodeEdit) -> Generator[None, None, bool]:
        """If the writer changed no page, leaves of its edit only the names and attributes, and returns True."""
        change = edit.change
        if change.old is None or change.new is None:
            return False
        if not (yield from self._are_same(data_of(self._before, change.ino), data_of(self._theirs, edit.becomes))):
            return False
        if change.content_changed:
            old = change.old.with_content_of(change.new)._replace(mtime_ns=change.new.mtime_ns)
            edit.change = replace(change, old=old)
        return True

    def _are_same(self, one: Files, other: Files) -> Generator[None, None, bool]:
        with self._sides.unless_lost():
            return (yield from comparing(self._ours.node_store, one, other))
        return False

    def _is_stray(self, ino: Ino) -> bool:
        """Whether the writer found this companion alone and made a database beside it, while here it has another."""
        before, ours, link = self._before, self._ours, self._before.first_link(ino)
        if link is None or link != self._theirs.first_link(ino) or main_file(before, link) is not None:
            return False
        return (here := ours.first_link(ino)) is not None and main_file(ours, here) is not None

    def _match(self, ino: Ino, mine: Ino | None) -> Generator[None, None, Ino | None]:
        """Finds our set that equals what the writer saw, even a copy that it knew: an open database keeps its name."""
        seen, ours = data_of(self._before, ino), self._ours
        itself = ino if ino in ours and not ours.is_superseded(ino) else None
        candidates = {
            each: data_of(ours, each)
            for each in filter(None, [mine, itself, *self._mapping.copies(ino)])
            if ours[each].is_file and each not in self._matched and (each == ino or self._mapping.is_untouched(each))
        }
        for each in sorted(candidates, key=lambda each: candidates[each] != seen):
            if (yield from self._are_same(candidates[each], seen)):
                self._matched.add(each)
                return each
        return None
