"""Looks after what is on the targets: notices losses, and rebuilds fragments."""

import math
import time
from contextlib import suppress
from dataclasses import replace

import trio

from oceanfs.archive.objects import ArchiveHead, Fragment, ObjectId, Pack, id_in, version_in
from oceanfs.archive.site import Site
from oceanfs.archive.spread import Spread, UnreadablePack, for_each
from oceanfs.archiver.inventory import Inventory
from oceanfs.blocks.store import Store
from oceanfs.encoding.records import encode
from oceanfs.history.roster import Aguid
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed
from oceanfs.runtime.gauge import ProgressGauge

STEP_PACKS = 64


class Patrol:
    def __init__(self, identity: Identity, volume: Aguid, store: Store, inventory: Inventory) -> None:
        self._identity, self._volume, self._store, self._inventory = identity, volume, store, inventory
        self.spread = Spread(1, ())
        self.head: Signed[ArchiveHead] | None = None
        self.unreadable: set[ObjectId] = set()
        self.incomplete: dict[ObjectId, Pack] = {}
        """Readable, and without a fragment on some target."""
        self.gauge = ProgressGauge()
        self._inspected: object = None

    @property
    def situation(self) -> object:
        return self.spread, [site.revision for site in self.spread.all]

    @property
    def all_answer(self) -> bool:
        return not self.spread.away

    def is_behind(self, site: Site) -> bool:
        """As of the last inspection."""
        lacks_head = self.head is not None and not site.holds(self.head.body.name)
        return lacks_head or any(site not in self.spread.placed(pack) for pack in self.incomplete.values())

    def foreign_heads(self) -> list[tuple[Site, str]]:
        """Left by another copy of this device's state, such as the one of which it is a backup."""
        own = {id_in(self._inventory.progress.head), *self._inventory.doomed}
        heads = ((site, id, named) for site in self.spread.all for id, named in site.objects.items())
        unknown = ((site, named) for site, id, named in heads if id not in own and id not in self._inventory.stocks)
        return [(site, name) for site, named in unknown for name in named if version_in(name) is not None]

    @property
    def is_outrun(self) -> bool:
        """That copy had archived a later version, which may need the packs that this one does not."""
        version = -1 if self.head is None else self.head.body.version
        return any((version_in(name) or 0) > version for _, name in self.foreign_heads())

    async def survey(self, site: Site) -> None:
        """Also reads back whatever has been written to by someone else."""
        await site.survey()
        wanted = self._inventory.progress.head
        if wanted and (self.head is None or wanted in site.suspect) and (head := await site.read_head(wanted)):
            self.head = head if wanted == self._inventory.progress.head else self.head
        for name in list(site.suspect):
            stock = self._inventory.stocks.get(id_in(name) or ObjectId(b""))
            if stock and site.answers and (fragment := Fragment.named(name, stock.pack)):
                await site.read_fragment(fragment)

    async def inspect(self) -> None:
        if (situation := self.situation) != self._inspected:
            unreadable, incomplete = set[ObjectId](), dict[ObjectId, Pack]()
            for count, stock in enumerate(list(self._inventory.stocks.values())):
                await pause(count)
                if len(self.spread.placed(stock.pack)) < len(self.spread.sites):
                    if self.spread.spare(stock.pack) < 0:
                        unreadable.add(stock.pack.id)
                    else:
                        incomplete[stock.pack.id] = stock.pack
            self.unreadable, self.incomplete, self._inspected = unreadable, incomplete, situation

    async def verify(self, age_s: float, deadline_s: float = math.inf) -> None:
        """Reads back the head, and the packs that have not been for so long."""
        await self.read_back_head()
        due = [stock for stock in self._inventory.stocks.values() if abs(time.time() - stock.checked_s) >= age_s]
        reading = self.gauge.begin("Reading back", "bytes", sum(stock.pack.size_bytes for stock in due))
        for stock in sorted(due, key=lambda stock: stock.checked_s):
            if trio.current_time() < deadline_s:
                await self.read_back(stock.pack)
                reading.done += stock.pack.size_bytes
                sites = self.spread.sites
                if all(site.answers and site.unsound.isdisjoint(site.objects.get(stock.pack.id, ())) for site in sites):
                    self._inventory.add(replace(stock, checked_s=max(int(time.time()), 0)))

    async def read_back_head(self) -> None:
        if (head := self.head) is not None:
            await for_each(self.spread.sites, lambda site: site.read_head(head.body.name))

    async def read_back(self, pack: Pack) -> None:
        """Every fragment. If enough are sound, it replaces those that are not."""
        if (body := await self.spread.verify(pack)) is not None:
            await self.place(pack, body)

    async def place(self, pack: Pack, body: bytes) -> None:
        if self.spread.due(pack):
            await self.spread.send(await self.spread.prepare(pack, body, self._volume, self._identity))
            if self._store.catalog.has_offloaded:  # the fragments that these replace may be the only other copy
                await self.spread.verify(pack)

    async def repair(self, deadline_s: float) -> None:
        """The least safe first. This is also how packs come to be coded anew, and to be on a new target."""
        spread = self.spread
        await self.inspect()
        if self.head is not None:
            await self.post(self.head)
        if not any(site.accepts and self.is_behind(site) for site in spread.sites):
            return
        rebuilding = self.gauge.begin("Rebuilding", "bytes", sum(pack.size_bytes for pack in self.incomplete.values()))
        for pack in sorted(self.incomplete.values(), key=spread.spare):
            if pack.id in self._inventory.stocks and spread.due(pack):
                with suppress(UnreadablePack):
                    await self.place(pack, await spread.read(pack))
            if pack.id not in self._inventory.stocks or len(spread.placed(pack)) == len(spread.sites):
                del self.incomplete[pack.id]
            rebuilding.done += pack.size_bytes
            if trio.current_time() >= deadline_s:
                break

    async def post(self, head: Signed[ArchiveHead]) -> int:
        """Returns how many targets have it."""
        name = head.body.name
        if lacking := [site for site in self.spread.sites if not site.holds(name)]:
            await self.spread.send(dict.fromkeys(lacking, (name, encode(head))))
        return sum(site.holds(name) for site in self.spread.sites)


async def pause(count: int) -> None:
    if count % STEP_PACKS == 0:
        await trio.lowlevel.checkpoint()
