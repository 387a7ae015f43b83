"""Looks after what is on the targets: notices losses, and rebuilds fragments."""

import math
import time
from contextlib import suppress
from dataclasses import replace

import trio

from oceanfs.archive.objects import ArchiveHead, Fragment, ObjectId, Pack, id_in, version_in
from oceanfs.archive.site import ArchiveSite
from oceanfs.archive.site_group import SiteGroup, UnreadablePack, for_each
from oceanfs.archiver.inventory import Inventory
from oceanfs.blocks.store import Store
from oceanfs.encoding.records import encode
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.runtime.remaining_work import yield_at_times


class Repairer:
    """Knows which packs lack fragments, reads packs back, and replaces the fragments that are lost."""

    def __init__(self, identity: Identity, volume: Aguid, store: Store, inventory: Inventory) -> None:
        self._identity, self._volume, self._store, self._inventory = identity, volume, store, inventory
        self.group = SiteGroup(1, ())
        self.head: Signed[ArchiveHead] | None = None
        self.unreadable: set[ObjectId] = set()
        self.incomplete: dict[ObjectId, Pack] = {}
        """The packs that can be read, but lack a fragment on some site."""
        self.frozen: set[ObjectId] = set()
        """The packs that lack no fragment, but have too many in cold storage to be read. They are left as they are."""
        self.gauge = ProgressGauge()
        self._inspected: object = None

    @property
    def situation(self) -> object:
        return self.group, [site.revision for site in self.group.all]

    @property
    def all_answer(self) -> bool:
        return not self.group.away

    def is_behind(self, site: ArchiveSite) -> bool:
        """Whether a site lacks the head or a fragment, as of the last inspection."""
        lacks_head = self.head is not None and not site.holds(self.head.body.name)
        return lacks_head or any(site not in self.group.filled(pack) for pack in self.incomplete.values())

    def foreign_heads(self) -> list[tuple[ArchiveSite, str]]:
        """Returns the heads left by another copy of this device's state, such as the one that it is a backup of."""
        own = {id_in(self._inventory.progress.head), *self._inventory.doomed}
        heads = ((site, id, named) for site in self.group.all for id, named in site.objects.items())
        unknown = ((site, named) for site, id, named in heads if id not in own and id not in self._inventory.packs)
        return [(site, name) for site, named in unknown for name in named if version_in(name) is not None]

    @property
    def is_outrun(self) -> bool:
        """Whether such a copy archived a later version, which may need the packs that this one does not."""
        version = -1 if self.head is None else self.head.body.version
        return any((version_in(name) or 0) > version for _, name in self.foreign_heads())

    async def spare_targets(self) -> int:
        """Returns how many more targets may be lost. It is negative if those that answer are already too few."""
        group, head = self.group, self.head and self.head.body
        spare = sum(site.holds(head.name) for site in group.all) - 1 if head else -1
        for count, pack in enumerate(head.packs if head else (), 1):
            await yield_at_times(count)
            spare = min(spare, group.spare(pack))
        return spare

    async def survey(self, site: ArchiveSite) -> None:
        """Lists a site, and reads back whatever someone else has written to."""
        await site.survey()
        wanted = self._inventory.progress.head
        if wanted and (self.head is None or wanted in site.suspect) and (head := await site.read_head(wanted)):
            self.head = head if wanted == self._inventory.progress.head else self.head
        for name in list(site.suspect):
            entry = self._inventory.packs.get(id_in(name) or ObjectId(b""))
            if entry and site.answers and (fragment := Fragment.named(name, entry.pack)):
                await site.read_fragment(fragment)

    async def inspect(self) -> None:
        if (situation := self.situation) != self._inspected:
            unreadable, frozen, incomplete = set[ObjectId](), set[ObjectId](), dict[ObjectId, Pack]()
            has_cold = any(site.cold_count for site in self.group.sites)
            for count, entry in enumerate(list(self._inventory.packs.values())):
                await yield_at_times(count)
                if len(self.group.filled(entry.pack)) < len(self.group.sites):
                    if self.group.spare(entry.pack) < 0:
                        unreadable.add(entry.pack.id)
                    else:
                        incomplete[entry.pack.id] = entry.pack
                elif has_cold and self.group.spare(entry.pack) < 0:
                    frozen.add(entry.pack.id)
            self.unreadable, self.frozen, self.incomplete, self._inspected = unreadable, frozen, incomplete, situation

    async def verify(self, age_s: float, deadline_s: float = math.inf) -> None:
        """Reads back the head, and the packs that have not been read back for `age_s`."""
        await self.read_back_head()
        due = [entry for entry in self._inventory.packs.values() if abs(time.time() - entry.checked_s) >= age_s]
        reading = self.gauge.begin("Reading back", "bytes", sum(entry.pack.size_bytes for entry in due))
        for entry in sorted(due, key=lambda entry: entry.checked_s):
            if trio.current_time() < deadline_s:
                await self.read_back(entry.pack)
                reading.done += entry.pack.size_bytes
                sites = self.group.sites
                if all(site.answers and site.unsound.isdisjoint(site.objects.get(entry.pack.id, ())) for site in sites):
                    self._inventory.add(replace(entry, checked_s=max(int(time.time()), 0)))

    async def read_back_head(self) -> None:
        if (head := self.head) is not None:
            await for_each(self.group.sites, lambda site: site.read_head(head.body.name))

    async def read_back(self, pack: Pack) -> None:
        """Reads every fragment of a pack. If enough are sound, it replaces those that are not."""
        if (body := await self.group.verify(pack)) is not None:
            await self.place(pack, body)

    async def place(self, pack: Pack, body: bytes) -> None:
        if self.group.due(pack):
            await self.group.send(await self.group.prepare(pack, body, self._volume, self._identity))
            if self._store.catalog.has_offloaded:  # the fragments that these replace may be the only other copy
                await self.group.verify(pack)

    async def repair(self, deadline_s: float) -> None:
        """Rebuilds fragments, the least safe pack first. This also recodes packs, and fills a new target."""
        group = self.group
        await self.inspect()
        if self.head is not None:
            await self.post(self.head)
        if not any(site.accepts and self.is_behind(site) for site in group.sites):
            return
        rebuilding = self.gauge.begin("Rebuilding", "bytes", sum(pack.size_bytes for pack in self.incomplete.values()))
        for pack in sorted(self.incomplete.values(), key=group.spare):
            if pack.id in self._inventory.packs and group.due(pack):
                with suppress(UnreadablePack):
                    await self.place(pack, await group.read(pack))
            if pack.id not in self._inventory.packs or len(group.filled(pack)) == len(group.sites):
                del self.incomplete[pack.id]
            rebuilding.done += pack.size_bytes
            if trio.current_time() >= deadline_s:
                break

    async def post(self, head: Signed[ArchiveHead]) -> int:
        """Sends the head to the sites that lack it, and returns how many then have it."""
        name = head.body.name
        if lacking := [site for site in self.group.sites if not site.holds(name)]:
            await self.group.send(dict.fromkeys(lacking, (name, encode(head))))
        return sum(site.holds(name) for site in self.group.sites)
