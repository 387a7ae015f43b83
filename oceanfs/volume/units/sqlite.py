"""Decides what other devices see of a SQLite database while a program here is using it."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Self

from oceanfs.volume.companions import JOURNAL, WAL, beside, companions, is_database, main_file
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Content, Ino, Link
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records
from oceanfs.volume.units.unit import Changed, Finished, Unit, Withheld

SHARED_MEMORY = b"-shm"


@dataclass(frozen=True, slots=True)
class SqliteDatabase(Unit):
    """A main file, with the log or journal beside it, which is meaningless with any other main file."""

    is_kept_while_open = True

    @classmethod
    def at(cls, records: Records, link: Link) -> Self | None:
        main = main_file(records, link) or records.entry(*link)
        return cls(main) if main is not None and records[main].is_file and is_database(records, main) else None

    def members(self, changed: Changed, *states: Records) -> set[Ino]:
        """Includes whatever has the companions' names in any state, since SQLite finds them by name."""
        links = filter(None, (state.first_link(self.top) for state in states))
        return {self.top, *(ino for link in links for state in states for ino in companions(state, link).values())}

    @staticmethod
    def stays_local(layers: Layers, link: Link) -> bool:
        """Spots the shared-memory file, by the log beside it."""
        log = link.name.removesuffix(SHARED_MEMORY) + WAL
        return link.name.endswith(SHARED_MEMORY) and layers.lookup(link.parent, log) is not None

    def carry_over(self, opened: Container[Ino], old: Records, new: Records) -> None:
        """Puts the new log's content in the log that connections have open, since they will never open another."""
        ours, link = companions(old, old.first_link(self.top)).get(WAL), new.first_link(new.resolve(self.top))
        if ours is None or ours not in opened or ours in new or link is None:
            return
        log = old[ours]._replace(content=Content())
        if (theirs := new.entry(*beside(link, WAL))) is not None:
            log = new[theirs]
            new.remove(theirs, beside(link, WAL))
        new.copy_inode(ours, old, ours)
        new.put_inode(ours, new[ours].with_content_of(log))
        new.link(ours, beside(link, WAL))

    def withhold(self, withheld: Withheld, finished: Finished, published: Records, now: Records) -> None:
        """Others get the main file as the last transaction left it, with no journal to roll back.

        A write-ahead log needs no such care. With its main file it is whole at every instant, since a reader takes
        from it only the transactions that have ended.
        """
        found = companions(now, now.first_link(self.top))
        if WAL in found and JOURNAL not in found:
            return
        old_journal = companions(published, published.first_link(self.top)).get(JOURNAL)
        if JOURNAL in found:
            withheld.inodes |= {found[JOURNAL], *filter(None, [old_journal])}
        whole = finished.get(self.top)
        if JOURNAL in found and old_journal is not None and _is_hot(published, old_journal):
            withheld.inodes.add(self.top)  # a crash left that journal, and it fits only the published main file
        elif whole is not None:
            withheld.contents[self.top] = whole
        elif self.top in finished:
            withheld.inodes.add(self.top)


def _is_hot(records: Records, journal: Ino) -> bool:
    return any(read_content(records.node_store, records[journal].content, 0, 1))
