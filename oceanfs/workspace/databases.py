"""Has a full device fetch what changed in its databases before it shows the change.

A device that has been away shows the newest version as soon as it has the names, and fetches the content behind that.
If the link failed just then, a database that was readable a moment before would give its programs I/O errors.
"""

from oceanfs.blocks.names import Bguid, name_in
from oceanfs.btree.tree import Tree
from oceanfs.transfer.differences import visit_changes
from oceanfs.transfer.fetcher import Fetcher
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.inode import ROOT
from oceanfs.volume.records import Records
from oceanfs.volume.units.kinds import unit_opened_at
from oceanfs.volume.working import WorkingCopy


async def fetch_changed_databases(fetcher: Fetcher, working: WorkingCopy, coming: Tree) -> None:
    """Raises `Unavailable` if nobody in reach has the blocks. A database that is new here is left for later."""
    store, old, new = coming.node_store.store, Records(shown := working.base), Records(coming)
    wanted: list[Bguid] = []

    def lacking(changes: list[InodeChange]) -> list[Bguid]:
        names = {each.ino: name_in(each.new.content.ref) for each in changes if each.new and each.new.content.ref}
        damaged = store.catalog.damaged
        absent = {ino: name for ino, name in names.items() if not (store.is_whole(name) or name in damaged)}
        links = {ino: old.first_link(ino) or new.first_link(ino) for ino in absent}
        units = {ino: unit_opened_at(old, link) for ino, link in links.items() if link and link.parent in old}
        return [absent[ino] for ino, unit in units.items() if unit is not None and unit.is_kept_while_open]

    async def take(changes: list[InodeChange]) -> None:
        wanted.extend(await fetcher.retrying(lacking, changes))

    if shown.root == coming.root or store.is_whole(name_in(coming.root)):
        return
    if (await fetcher.retrying(lambda: old[ROOT])).children:  # Otherwise this device has just joined, and all is new.
        await visit_changes(shown, coming, fetcher, take)
        await fetcher.make_whole(wanted, urgent=True)
