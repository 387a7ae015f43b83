"""Finds the news for programs that watch a SQLite database which they have open.

The view shows such a database as it was until a connection begins a transaction. A program that waits for an event
would never begin one, so it is told as though the database had been written here. Its next transaction has the rows.
"""

from oceanfs.volume.changes import InodeChange
from oceanfs.volume.companions import WAL, companions, data_of
from oceanfs.volume.inode import Content, Ino
from oceanfs.volume.records import Records
from oceanfs.volume.units.sqlite import SqliteDatabase
from oceanfs.volume.working import WorkingCopy


class HeldDatabases:
    """The databases that are held back, each with the newest contents that its watchers were told of."""

    def __init__(self, working: WorkingCopy) -> None:
        self._working = working
        self._told: dict[Ino, dict[bytes, Content]] = {}
        self.told_once: set[Ino] = set()
        """Those whose news has not been repeated."""
        self._to_repeat: set[Ino] = set()

    def news(self) -> list[InodeChange]:
        """Returns a change of its time for the main file, and the log, of each database with something to tell."""
        shown, newest = map(Records, self._working.last_switch)
        held = [unit.top for unit in self._working.kept_units if isinstance(unit, SqliteDatabase) and unit.top in shown]
        found = {ino: data_of(newest, heir) for ino in held if (heir := newest.resolve(ino)) in newest}
        behind = {ino: contents for ino, contents in found.items() if contents != data_of(shown, ino)}
        fresh = {ino for ino, contents in behind.items() if contents != self._told.get(ino)}
        mains = sorted(fresh | (self._to_repeat & behind.keys()))
        logs = filter(None, (companions(shown, shown.first_link(ino)).get(WAL) for ino in mains))
        changes = [InodeChange(ino, shown[ino], shown[ino].touched(shown[ino].mtime_ns + 1)) for ino in (*mains, *logs)]
        self._told, self.told_once, self._to_repeat = behind, fresh | (self.told_once & behind.keys()), set()
        return changes

    def repeat(self, ino: Ino) -> bool:
        """Has the next `news` include a database's again, and returns whether it will. That is done once for each."""
        if ino not in self.told_once:
            return False
        self.told_once.remove(ino)
        self._to_repeat.add(ino)
        return True
