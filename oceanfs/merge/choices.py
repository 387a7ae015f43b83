"""Merges an update that settled a conflict which our side has settled, or raised, the other way round."""

from collections.abc import Iterator

from oceanfs.merge.conflicts import promote
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.editing import PathEditor
from oceanfs.merge.units.unit_merge import InodeEdits, UnitMerge
from oceanfs.volume.companions import SUFFIXES, beside, companions, data_of
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import Records


class OppositeChoices(UnitMerge):
    """Raises a conflict anew when two devices have settled it apart, and each has kept what the other threw away."""

    def claim(self, edits: InodeEdits) -> Iterator[None]:
        for copy in [ino for ino, edit in edits.items() if edit.change.old and edit.change.unlinked]:
            if copy in edits and (contested := self._settled_apart(copy)) is not None:
                yield from self._keep_both(edits, copy, contested)
            yield

    def _settled_apart(self, copy: Ino) -> Link | None:
        """Returns the contested name, if the two sides settled this copy's conflict in opposite ways."""
        before, ours, theirs = self._sides.before, self._sides.ours, self._sides.theirs
        conflict, link = before.conflict(copy), before.first_link(copy)
        if conflict is None or link is None or link.name != conflict.copy_name or theirs.entry(*link) is not None:
            return None
        contested, parent = Link(link.parent, conflict.name), ours.resolve(link.parent)
        original, mine, other = before.entry(*contested), ours.entry(parent, conflict.name), theirs.entry(*contested)
        if original is None or mine is None or other is None or (copy in theirs and other != copy):
            return None
        if ours.resolve(copy) in ours and ours.resolve(copy) != mine:
            return None  # we have not settled it, or have kept the copy under another name
        if any(self._is_copy_of(each, Link(parent, conflict.name)) for each in ours.conflicted()):
            return None
        is_opposite = self._is_the_copy(ours, mine, copy) != self._is_the_copy(theirs, other, copy)
        return contested if is_opposite and not self._is_merged(mine, original) else None

    def _is_copy_of(self, ino: Ino, contested: Link) -> bool:
        conflict = self._sides.ours.conflict(ino)
        if conflict is None or conflict.name != contested.name or not conflict.copy_name:
            return False
        return self._sides.ours.entry(contested.parent, conflict.copy_name) == ino

    def _is_the_copy(self, records: Records, ino: Ino, copy: Ino) -> bool:
        seen = self._sides.before[copy]
        return ino == copy or (seen.is_file and records[ino].content == seen.content)

    def _is_merged(self, mine: Ino, original: Ino) -> bool:
        """Whether our file is a merge of both sides, in which case nobody here chose."""
        merged = self._sides.ours[mine].merged
        return bool(merged) and merged != self._sides.before[original].merged

    def _keep_both(self, edits: InodeEdits, copy: Ino, contested: Link) -> Iterator[None]:
        sides, ours, theirs = self._sides, self._sides.ours, self._sides.theirs
        copy_link = sides.before.links(copy)[0]
        for records, link in ((sides.before, contested), (sides.before, copy_link), (theirs, contested)):
            for ino in _members(records, link):
                edits.pop(ino, None)
        here = Link(ours.resolve(contested.parent), contested.name)
        mine, chosen = ours.entry(*here), theirs.entry(*contested)
        assert mine is not None and chosen is not None
        sides.placement.distinct.add(new := sides.placement.new_copy(chosen))
        sides.placement.attach_copy(new, mine, here)
        for suffix, ino in companions(theirs, contested).items():
            sides.placement.attach(sides.placement.new_copy(ino), beside(ours.links(new)[0], suffix))
        if chosen not in ours:
            ours.fold(chosen, new)
        source = Directory(theirs, chosen)
        yield from PathEditor(sides, new).mirror(dict(source.walk()), source)


def _members(records: Records, link: Link) -> Iterator[Ino]:
    """Yields a file with its companions, or a directory with all that is in it."""
    directory = Directory(records, records.entry(*link))
    yield from filter(None, (directory.top, *companions(records, link).values()))
    yield from filter(None, (directory.ino(path) for path, _ in directory.walk()))


def follow_choice(before: Records, ours: Records, theirs: Records, deleted: Ino) -> None:
    """Honours the deletion of a tentative copy that has since won the name: the file that the writer kept takes it."""
    conflict, seen_at = before.conflict(deleted), before.first_link(deleted)
    if conflict is None or seen_at is None or seen_at.name != conflict.copy_name or not before[deleted].is_file:
        return
    if theirs.entry(*seen_at) is not None:
        return  # an editor saved over the copy, which is no choice
    kept = theirs.entry(seen_at.parent, conflict.name)
    link = Link(ours.resolve(seen_at.parent), conflict.name)
    winner = ours.entry(*link)
    if kept is None or winner is None or not _is_plain(ours, winner, link) or not theirs[kept].is_file:
        return
    if not data_of(ours, winner) == data_of(before, deleted) != data_of(theirs, kept):
        return
    for copy in ours.copies_of(ours.lineage_of(winner)):
        record = ours.conflict(copy)
        is_beside = record and record.name == link.name and ours.links(copy) == [(link.parent, record.copy_name)]
        if is_beside and ours[copy].is_file and data_of(ours, copy) == data_of(theirs, kept):
            promote(ours, copy)
            return


def _is_plain(records: Records, ino: Ino, link: Link) -> bool:
    """Whether discarding the file would take away nothing but its data."""
    taken = {suffix for suffix in SUFFIXES if records.entry(*beside(link, suffix))}
    return records[ino].is_file and records[ino].links == 1 and taken == companions(records, link).keys()
