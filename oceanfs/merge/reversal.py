"""Honours the deletion of a tentative conflict copy whose content has since won the name after all."""

from oceanfs.merge.conflicts import promote
from oceanfs.volume.companions import SUFFIXES, beside, companions, data_of
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import Records


def follow_choice(before: Records, ours: Records, theirs: Records, deleted: Ino) -> None:
    """If our side has the same two files the other way round, the one that the writer kept takes the name."""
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
