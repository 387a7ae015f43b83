"""What an archiver remembers: where it archives to, its packs, which block is in which, and what is to be deleted."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import trio

from oceanfs.archive.objects import ObjectId, Pack, id_in, new_id, version_in
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.encoding.shapes import ADDED
from oceanfs.history.version import Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.location.records import ArchiveLocation

MAX_NAME_LENGTH = 120
"""A target's name is cut to this in the DHT, so that as many as an archive can have fit in one record."""


@dataclass(frozen=True, slots=True)
class Destination:
    """A target as the user names it: by a member's name, an absolute path, or a bucket's URL."""

    name: str
    device: DeviceId | None = None
    endpoint: str = ""

    @property
    def key(self) -> str:
        return f"{self.endpoint} {self.name}"


@dataclass(frozen=True, slots=True)
class ArchivePlan:
    """The targets to archive to, and how many of them it takes to restore."""

    need: int
    targets: tuple[Destination, ...]
    leaving: tuple[Destination, ...]
    """The targets of earlier plans. They are emptied once the present targets hold everything."""


@dataclass(frozen=True, slots=True, order=True)
class VersionRange:
    """A run of versions, with the VGUID of its last."""

    first: int
    last: int
    vguid: Vguid


@dataclass(frozen=True, slots=True)
class ArchivedPack:
    """What the inventory knows of one pack. `checked_s` is when it was written or last read back."""

    pack: Pack
    block_count: int
    block_bytes: int
    live_bytes: int
    spans: tuple[VersionRange, ...]
    checked_s: int
    record_count: int = field(default=0, metadata=ADDED)
    """How many versions' records the pack has, or 0 if that is not known."""


@dataclass(frozen=True, slots=True)
class PackExtent:
    """Where a block is in the body of an archive pack."""

    pack: ObjectId
    start: int
    stop: int


@dataclass(frozen=True, slots=True)
class ArchiveProgress:
    """How far archiving has come. `head` is the name of the newest head."""

    head: str = ""
    walked: VersionRange | None = None
    """Everything below the roots of these versions is archived."""
    is_stale: bool = False
    """While this is false, all that is below an archived block is archived too, except the lacking blocks."""
    lacking_blocks: int = 0
    erased_from: int = 0
    """The `kept_from` of the last dropping of history whose traces have been removed."""


@dataclass(frozen=True, slots=True)
class _Mountpoints:
    by_target: dict[str, bytes]


class Inventory:
    """The archiver's tables in this device's store."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._plan = Table(store, "archive", ArchivePlan)
        self._progress = Table(store, "archive-progress", ArchiveProgress)
        self._pack_table = Table(store, "archive-pack", ArchivedPack)
        self._extents = Table(store, "archived", PackExtent)
        self._doomed = Table(store, "archive-doomed", bool)
        self._mountpoint_table = Table(store, "archive-mountpoints", _Mountpoints)
        saved = self._mountpoint_table.get() or _Mountpoints({})
        self.mountpoints = {name: Path(os.fsdecode(each)) for name, each in saved.by_target.items()}
        """For each directory that is a target, where its disk is mounted."""
        self.plan, self.progress = self._plan.get(), self._progress.get() or ArchiveProgress()
        self.packs = {each.pack.id: each for each in self._pack_table.values()}
        self.doomed = dict.fromkeys(map(ObjectId, self._doomed.keys_from()), 0.0)
        """The objects to delete, and since when by trio's clock. Only these and spare fragments are ever deleted."""

    def dht_record(self, archiver: DeviceId) -> ArchiveLocation | None:
        """Returns what the DHT is told of this archive, which includes no endpoint and no credential."""
        if self.plan is None:
            return None
        names = tuple(target.name[:MAX_NAME_LENGTH] for target in self.plan.targets)
        return ArchiveLocation(archiver, self.plan.need, names, version_in(self.progress.head))

    def adopt(self, plan: ArchivePlan) -> None:
        self._store.write([self._plan.put(b"", plan)])
        self.plan = plan

    def note_mountpoints(self, mountpoints: dict[str, Path]) -> None:
        if mountpoints != self.mountpoints:
            record = _Mountpoints({name: os.fsencode(each) for name, each in mountpoints.items()})
            self._store.write([self._mountpoint_table.put(b"", record)])
            self.mountpoints = mountpoints

    def note(self, progress: ArchiveProgress) -> None:
        if progress != self.progress:
            self._store.write([self._progress.put(b"", progress)])
            self.progress = progress

    def note_stale(self) -> None:
        self.note(replace(self.progress, is_stale=True))

    def extent_of(self, name: Bguid) -> PackExtent | None:
        return self._extents.get(name)

    def names(self) -> Iterator[Bguid]:
        return map(Bguid, self._extents.keys_from())

    def forget_blocks(self, names: list[Bguid]) -> None:
        if names:
            self._store.write(map(self._extents.delete, names))

    async def reserve(self) -> ObjectId:
        """Returns a new id, doomed until it is added, so that nothing which a crash leaves on a target stays."""
        self._store.write([self._doomed.put(id := new_id(), True)])
        self.doomed[id] = trio.current_time()
        await self._store.sync()
        return id

    def add(self, entry: ArchivedPack, extents: Iterable[tuple[Bguid, PackExtent]] = ()) -> None:
        id, rows = entry.pack.id, [self._extents.put(*each) for each in extents]
        self._store.write([self._pack_table.put(id, entry), self._doomed.delete(id), *rows])
        self.packs[id] = entry
        self.doomed.pop(id, None)

    def add_head(self, id: ObjectId, name: str) -> None:
        progress, old = replace(self.progress, head=name), list(filter(None, [id_in(self.progress.head)]))
        rows = [self._progress.put(b"", progress), self._doomed.delete(id)]
        self._store.write([*rows, *(self._doomed.put(each, True) for each in old)])
        self.progress = progress
        del self.doomed[id]
        self.doomed |= dict.fromkeys(old, trio.current_time())

    def doom(self, id: ObjectId) -> None:
        self._store.write([self._pack_table.delete(id), self._doomed.put(id, True)])
        del self.packs[id]
        self.doomed[id] = trio.current_time()

    def forget_doomed(self, ids: list[ObjectId]) -> None:
        if ids:
            self._store.write(map(self._doomed.delete, ids))
            for id in ids:
                del self.doomed[id]
