"""Lists a directory for the local page, sorted and filtered.

The tree has names in the order of their bytes, so any other order takes the whole directory. That is read once, in
steps between which the mount is served, and kept for a while for the next page, order or filter.
"""

import os
import re
import unicodedata
from dataclasses import dataclass, field
from itertools import islice
from operator import attrgetter

import trio

from oceanfs.api.folders import FolderOrder, FolderPage, ListFolder
from oceanfs.api.mount_table import encode_path
from oceanfs.blocks.names import name_in
from oceanfs.commands.handlers import Context, handles
from oceanfs.commands.library.lookup import Lookup
from oceanfs.commands.library.page import page_entry, page_lookup
from oceanfs.errors import WrongKind
from oceanfs.search.patterns import folded
from oceanfs.transfer.subtree import PAGE_ENTRIES, NoSuchPath, quoted
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records

STEP_ENTRIES = 1024
MAX_LISTINGS = 4
KEPT_S = 300

_DIGITS = re.compile("[0-9]+")


@dataclass(slots=True)
class _Child:
    name: bytes
    ino: Ino
    folded: str
    is_directory: bool = False
    size: int = 0
    """A directory's size is the number of its entries."""
    time_ns: int = 0


@dataclass(slots=True)
class _SortedFolder:
    """One directory in one state."""

    records: Records
    directory: Ino
    lock: trio.Lock = field(default_factory=trio.Lock)
    expiry: trio.CancelScope = field(default_factory=trio.CancelScope)
    by_name: list[_Child] | None = None
    has_inodes: bool = False

    async def children(self, lookup: Lookup, order: FolderOrder, *, descending: bool) -> list[_Child]:
        async with self.lock:
            if self.by_name is None:
                self.by_name = await self._read_names(lookup)
            top = await lookup.get(self.records.__getitem__, self.directory)
            if not self.has_inodes and (order != "name" or top.subdirectories):
                await self._read_inodes(lookup, self.by_name)
        if order == "name":
            ordered = self.by_name[:: -1 if descending else 1]
        else:
            ordered = sorted(self.by_name, key=attrgetter("size" if order == "size" else "time_ns"), reverse=descending)
        await trio.lowlevel.checkpoint()
        return sorted(ordered, key=attrgetter("is_directory"), reverse=True)

    async def _read_names(self, lookup: Lookup) -> list[_Child]:
        children, keys, after = list[_Child](), list[str](), b""
        while step := await lookup.get(self._entries_after, after):
            for name, ino in step:
                children.append(child := _Child(name, ino, folded(os.fsdecode(name))))
                keys.append(_DIGITS.sub(_by_value, unicodedata.normalize("NFKD", child.folded)))
            after = step[-1][0]
            await trio.lowlevel.checkpoint()
        return [children[at] for at in sorted(range(len(keys)), key=keys.__getitem__)]

    def _entries_after(self, name: bytes) -> list[tuple[bytes, Ino]]:
        return list(islice(self.records.entries(self.directory, name), STEP_ENTRIES))

    async def _read_inodes(self, lookup: Lookup, children: list[_Child]) -> None:
        """Goes by inode number, so that each of the tree's nodes is loaded once."""
        by_number = sorted(children, key=attrgetter("ino"))
        for start in range(0, len(by_number), STEP_ENTRIES):
            await lookup.get(self._describe, by_number[start : start + STEP_ENTRIES])
            await trio.lowlevel.checkpoint()
        self.has_inodes = True

    def _describe(self, children: list[_Child]) -> None:
        for child in children:
            inode = self.records[child.ino]
            child.is_directory, child.time_ns = inode.is_directory, inode.mtime_ns
            child.size = inode.children if child.is_directory else inode.content.size_bytes


def _by_value(digits: re.Match[str]) -> str:
    """Spells a number so that 9 sorts before 10, and both where digits do."""
    number = digits[0].lstrip("0")
    return f"0{chr(len(number))}{number}"


class _RecentFolders(dict[str, _SortedFolder]):
    """The listings that were used lately, the latest last."""

    def keep(self, key: str, listing: _SortedFolder, nursery: trio.Nursery) -> None:
        if self.pop(key, None) is None:
            nursery.start_soon(self._forget_at_expiry, key, listing)
        self[key], listing.expiry.deadline = listing, trio.current_time() + KEPT_S
        for oldest in list(self.values())[:-MAX_LISTINGS]:
            oldest.expiry.cancel()

    async def _forget_at_expiry(self, key: str, listing: _SortedFolder) -> None:
        with listing.expiry:
            await trio.sleep_forever()
        del self[key]


@handles(ListFolder)
async def list_folder(context: Context, request: ListFolder) -> FolderPage:
    lookup, path, listings = page_lookup(context.device), encode_path(request.path), context.instance(_RecentFolders)
    key = request.listing or ""
    if (listing := listings.get(key)) is None:
        tree = (await lookup.get(lookup.workspace.state_at, request.when)).tree
        records = Records(tree)
        if (directory := await lookup.get(records.find, path)) is None:
            raise NoSuchPath(path, request.when)
        if not (await lookup.get(records.__getitem__, directory)).is_directory:
            raise WrongKind(f"{quoted(path)} is not a directory; load the page again.")
        key = f"{name_in(tree.root).hex()}-{directory}"
        listing = listings.get(key) or _SortedFolder(records, directory)
    listings.keep(key, listing, context.nursery)
    children = await listing.children(lookup, request.order, descending=request.descending)
    for word in set(folded(request.words).split()):
        await trio.lowlevel.checkpoint()
        children = [child for child in children if word in child.folded]
    shown = children[request.start : request.start + PAGE_ENTRIES]
    entries = [await lookup.get(page_entry, listing.records, each.ino, os.path.join(path, each.name)) for each in shown]
    return FolderPage(tuple(entries), len(children), key)
