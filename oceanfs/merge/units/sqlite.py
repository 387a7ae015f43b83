"""Keeps each SQLite database with its own log. An update applies to all its files or, if ours differ, to a copy.

Databases are compared by the pages that SQLite would read, so a side that only read or checkpointed changed nothing.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

from oceanfs.merge.sides import Sides
from oceanfs.merge.succession import Deed
from oceanfs.merge.units.sqlite_logs import PAGE_SIZES
from oceanfs.merge.units.sqlite_pages import Files, comparing
from oceanfs.merge.units.unit_merge import Deeds, UnitMerge
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.companions import beside, companions, data_of, has_sqlite_header, main_file
from oceanfs.volume.inode import Form, Ino


@dataclass(frozen=True, slots=True)
class _Plan:
    deed: Deed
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
        self._succession, self._placement = sides.succession, sides.placement
        self._plans: list[_Plan] = []
        self._examined: set[Ino] = set()
        self._matched: set[Ino] = set()

    def claim(self, deeds: Deeds) -> Iterator[None]:
        for deed in list(deeds.values()):
            yield from self._claim(deed, deeds)
            yield

    def _claim(self, deed: Deed, deeds: Deeds) -> Iterator[None]:
        """If the edit is of a database, takes its companions out of `edits` and settles the main file's target."""
        change = deed.change
        if not any(inode and inode.is_file for inode in (change.old, change.new)):
            return
        records, ino = (self._before, change.ino) if change.new is None else (self._theirs, deed.becomes)
        link = records.first_link(ino)
        if link is not None and (main := main_file(records, link)) is not None:
            saved = (each for each in deeds.values() if each.becomes == main)
            found = deeds.get(main) or (next(saved, None) if main not in self._before else None)
            if found is None and not (main in self._before and main in self._theirs):
                return
            deed = found or Deed(InodeChange(main, self._before[main], self._theirs[main]), main)
        if deed.change.ino not in self._examined:
            self._examined.add(deed.change.ino)
            yield from self._plan(deed, deeds)

    def finish(self, landed: dict[Ino, Ino]) -> Iterator[None]:
        """Puts each set's companions beside its main file."""
        ours = self._ours
        for plan in self._plans:
            yield
            main = plan.main or landed.get(plan.deed.change.ino)
            place = None if main is None else ours.first_link(ours.resolve(main))
            members = {suffix: ino for suffix, ino in plan.our_companions.items() if ino in ours}
            if place is None:
                members = {s: ino for s, ino in members.items() if s not in (plan.their_companions or {})}
                if plan.deed.target and plan.deed.target in ours:
                    continue
            for ino in members.values():
                for link in ours.links(ino):
                    ours.unlink(ino, link)
                if plan.their_companions is not None:
                    ours.erase(ino)
            if place is not None:
                if plan.their_companions is not None:
                    members = {suffix: self._bring(ino) for suffix, ino in plan.their_companions.items()}
                for suffix, ino in members.items():
                    self._placement.attach(ino, beside(place, suffix))

    def _bring(self, ino: Ino) -> Ino:
        if ino in self._ours:
            return self._placement.new_copy(ino)
        self._ours.copy_inode(ino, self._theirs, ino)
        return ino

    def _plan(self, deed: Deed, deeds: Deeds) -> Iterator[None]:
        before, ours, theirs, change = self._before, self._ours, self._theirs, deed.change
        old_link = before.first_link(change.ino)
        seen = companions(before, old_link)
        made = companions(theirs, theirs.first_link(deed.becomes) if change.new else old_link)
        if change.new is None and old_link is not None and theirs.entry(*old_link) is not None:
            made = {}  # they are those of the database that took its name
        mine = None if change.old is None else self._succession.counterpart(change)
        if not (seen or made or (mine and companions(ours, ours.first_link(mine)))):
            if mine is not None:
                yield from self._plan_lone_file(deed, mine)
            return
        left, joined = {*seen.values()} - {*made.values()}, {*made.values()} - {*seen.values()}
        if any(ino in theirs for ino in left) or any(ino in before and not self._is_stray(ino) for ino in joined):
            return  # one was renamed into or out of the set, so it is a file like any other
        for ino in (*seen.values(), *made.values()):
            deeds.pop(ino, None)
        deeds[change.ino] = deed
        self._placement.apart.add(deed.becomes)
        if change.old is not None and (match := (yield from self._match(change.ino, mine))) is not None:
            self._apply_to(match, deed)
            self._plans.append(_Plan(deed, companions(ours, ours.first_link(match)), made))
        elif change.new is None:
            del deeds[change.ino]
            if mine is not None:
                self._placement.note_kept(mine, ours.links(mine)[0].name)
        elif (yield from self._drop_if_only_read(deed)):
            if mine is None:
                self._plans.append(_Plan(deed, {}, made))
            else:
                deed.target = mine
                self._plans.append(_Plan(deed, companions(ours, ours.first_link(mine)), None))
        else:
            deed.must_copy = True
            if mine is not None and change.unlinked:
                self._plans.append(_Plan(deed, companions(ours, ours.first_link(mine)), None, mine))
            self._plans.append(_Plan(deed, {}, made))

    def _plan_lone_file(self, deed: Deed, mine: Ino) -> Iterator[None]:
        """Handles a database with no companion. Two checkpoints of one log give equal files, stored differently."""
        change = deed.change
        if change.old is None or not change.content_changed or self._ours[mine].content == change.old.content:
            return
        if not self._is_database(change.ino):
            return
        if (match := (yield from self._match(change.ino, mine))) is not None:
            self._apply_to(match, deed)
        elif (yield from self._drop_if_only_read(deed)):
            deed.target = mine

    def _is_database(self, ino: Ino) -> bool:
        """Rules most files out unread, or a lazy device would begin the merge again for each one's first block."""
        content = self._before[ino].content
        if content.size_bytes % min(PAGE_SIZES) and content.form != Form.INLINE:
            return False
        with self._sides.unless_lost():
            return has_sqlite_header(self._before.node_store, content)
        return False

    def _apply_to(self, match: Ino, deed: Deed) -> None:
        """Has the edit begin from our main file, so that the writer's replaces it even if only the log changed."""
        deed.target, old, mine = match, deed.change.old, self._ours[match]
        if old is not None and old.content != mine.content:
            deed.change = replace(deed.change, old=old.with_content_of(mine)._replace(mtime_ns=mine.mtime_ns))

    def _drop_if_only_read(self, deed: Deed) -> Generator[None, None, bool]:
        """If the writer changed no page, leaves of its edit only the names and attributes, and returns True."""
        change = deed.change
        if change.old is None or change.new is None:
            return False
        if not (yield from self._are_same(data_of(self._before, change.ino), data_of(self._theirs, deed.becomes))):
            return False
        if change.content_changed:
            old = change.old.with_content_of(change.new)._replace(mtime_ns=change.new.mtime_ns)
            deed.change = replace(change, old=old)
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
            for each in filter(None, [mine, itself, *self._succession.copies(ino)])
            if ours[each].is_file and each not in self._matched and (each == ino or self._succession.is_untouched(each))
        }
        for each in sorted(candidates, key=lambda each: candidates[each] != seen):
            if (yield from self._are_same(candidates[each], seen)):
                self._matched.add(each)
                return each
        return None
