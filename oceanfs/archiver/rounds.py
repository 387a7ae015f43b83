"""Brings the archive up to the newest version, and then compacts it."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from oceanfs.archive.objects import ArchiveHead, ArchiveOwner, ObjectId, PackContents
from oceanfs.archive.spread import UnreadablePack
from oceanfs.archiver.compaction import carry, worth_rewriting
from oceanfs.archiver.gathering import Gathering
from oceanfs.archiver.inventory import ArchivedPack, Inventory, VersionRange
from oceanfs.archiver.notes import Notes
from oceanfs.archiver.packing import Overtaken, Packer, TooFew
from oceanfs.archiver.patrol import Patrol, pause
from oceanfs.archiver.reader import ArchiveReader
from oceanfs.archiver.tidying import Tidying
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import Store
from oceanfs.encoding.records import encode
from oceanfs.history.version import Tip, VersionRecord
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.runtime.remaining_work import RemainingWork, stored_sizes

MAX_FOREIGN_HEADS = 64


def kept_versions(ledger: Ledger, start: int, stop: int) -> Iterator[Signed[VersionRecord]]:
    return filter(None, map(ledger.chain.find, list(ledger.retained.numbers(start, stop))))


def kept_roots(ledger: Ledger, start: int, stop: int) -> Iterator[Bguid]:
    return (each.body.root.name for each in kept_versions(ledger, start, stop))


class Rounds:
    def __init__(
        self,
        identity: Identity,
        store: Store,
        ledger: Ledger,
        inventory: Inventory,
        patrol: Patrol,
        tidying: Tidying,
        recall: ArchiveReader,
        notes: Callable[[], Notes],
    ) -> None:
        self._identity, self._store, self._ledger = identity, store, ledger
        self._inventory, self._patrol, self._recall, self._take_notes = inventory, patrol, recall, notes
        self._tidying = tidying
        self._unreadable: set[ObjectId] = set()
        """As of the last round."""
        self._sweeps, self._rewinds, self.owes_compaction = -1, -1, False
        """So each run begins with a thorough walk: the last may have ended just after a sweep."""
        self._damage: object = None

    @property
    def may_compact(self) -> bool:
        """Not while a target is away: a new pack would be less safe than those that it replaced."""
        return all(site.accepts or site.is_full for site in self._patrol.spread.sites) and not self._patrol.is_outrun

    def note_changes(self) -> None:
        """Of those that call for a thorough walk."""
        store, patrol = self._store, self._patrol
        sweeps = store.sweeps - (store.catalog.is_condemned is not None)  # those that have finished
        damage = len(store.catalog.damaged), store.catalog.healed, patrol.all_answer or not patrol.unreadable
        can_judge = sum(site.answers for site in patrol.spread.sites) >= patrol.spread.need
        if sweeps != self._sweeps or (can_judge and (damage, patrol.unreadable) != (self._damage, self._unreadable)):
            self._inventory.note_stale()
            self._sweeps, self._damage = sweeps, damage

    async def advance(self) -> None:
        """This device must hold all that it keeps."""
        inventory, patrol, tip, rewinds = self._inventory, self._patrol, self._ledger.tip, self._ledger.rewinds
        self._unreadable = set(patrol.unreadable)
        if rewinds != self._rewinds:
            self._forget_abandoned_history()
            self._rewinds = rewinds
        if self.owes_compaction and self.may_compact:
            inventory.note_stale()
        is_thorough, notes = inventory.progress.is_stale, encode(self._take_notes())
        try:
            await self._gather(tip, is_thorough)
        except TooFew:
            if not await self._make_room(tip):
                raise
            await self._gather(tip, is_thorough)
        await self._publish(tip, notes)
        if is_thorough and patrol.all_answer:
            await self._account_for_offloaded()
        self.owes_compaction = not self.may_compact
        if self.may_compact:
            kept_from = tip.version.body.kept_from
            scours = is_thorough and kept_from != inventory.progress.scoured_from
            await self._compact(tip, notes, scours=scours)
            if scours and self._sweeps > 0:  # before a sweep, what is offloaded still counts as live
                inventory.note(replace(inventory.progress, scoured_from=kept_from))

    def _forget_abandoned_history(self) -> None:
        for stock in self._inventory.stocks.values():
            if not all(map(self._is_current, stock.spans)):
                self._inventory.add(replace(stock, spans=()))

    def _is_current(self, span: VersionRange) -> bool:
        return (version := self._ledger.chain.find(span.last)) is not None and version.id == span.vguid

    async def _gather(self, tip: Tip, is_thorough: bool) -> None:
        inventory, walked = self._inventory, self._inventory.progress.walked
        start = walked.last + 1 if walked and self._is_current(walked) and not is_thorough else 0
        roots = kept_roots(self._ledger, start, tip.number + 1)
        gathering = Gathering(self._store, inventory, self._recall, self._unreadable, is_thorough=is_thorough)
        unarchived = partial(self._unarchived, start, tip.number + 1)
        self._patrol.gauge.begin("Archiving", "bytes", survey=unarchived)
        async with (packer := self._packer()).packing():
            await gathering.walk(roots, packer)
            await packer.add_history(self._covered(inventory.stocks.values()), tip.number)
        if is_thorough:
            await gathering.forget_the_rest()
        lacking = gathering.lacking_blocks + (0 if is_thorough else inventory.progress.lacking_blocks)
        walked = VersionRange(0, tip.number, tip.version.id)
        inventory.note(replace(inventory.progress, walked=walked, is_stale=False, lacking_blocks=lacking))

    async def _make_room(self, tip: Tip) -> bool:
        """On full targets. It breaks up the archived version, so it waits until the user has dropped that history."""
        inventory, patrol, sites = self._inventory, self._patrol, self._patrol.spread.sites
        is_dropped = patrol.head is not None and patrol.head.body.version < tip.version.body.kept_from
        if not (is_dropped and self.may_compact and any(site.is_full for site in sites)):
            return False
        gathering = Gathering(self._store, inventory, self._recall, self._unreadable, is_thorough=True)
        await gathering.walk(kept_roots(self._ledger, 0, tip.number + 1), None)
        await gathering.forget_the_rest()
        dead = [id for id, stock in inventory.stocks.items() if not (stock.live_bytes or stock.spans)]
        await self._tidying.delete(dead)  # first, since only a newer head lets doomed packs go
        for id in dead:
            inventory.doom(id)
        for site in sites if dead else ():
            site.refusal = None
        return bool(dead)

    async def _unarchived(self, start: int, stop: int) -> RemainingWork:
        def is_archived(name: Bguid) -> bool:
            return (spot := self._inventory.spot_of(name)) is not None and spot.pack not in self._unreadable

        sizes = await stored_sizes(self._store, kept_roots(self._ledger, start, stop), is_archived)
        return RemainingWork.of(sizes, partial(filter, is_archived))

    async def _compact(self, tip: Tip, notes: bytes, *, scours: bool) -> None:
        inventory = self._inventory
        if not (chosen := worth_rewriting(inventory.stocks.values(), self._unreadable, scours=scours)):
            return
        compacting = self._patrol.gauge.begin("Compacting", "bytes", sum(stock.pack.size_bytes for stock in chosen))
        async with (packer := self._packer()).packing(reads_back=self._store.catalog.has_offloaded):
            for stock in chosen:
                await carry(stock, inventory, self._patrol.spread, packer)
                compacting.done += stock.pack.size_bytes
            await packer.add_history(self._covered(set(inventory.stocks.values()) - set(chosen)), tip.number)
        for stock in chosen:
            inventory.doom(stock.pack.id)
        await self._publish(tip, notes)

    async def _publish(self, tip: Tip, notes: bytes) -> None:
        inventory, patrol = self._inventory, self._patrol
        stocks = [each for each in inventory.stocks.values() if each.live_bytes or each.pack.id not in self._unreadable]
        history = sorted((each for each in stocks if self._covered([each])), key=lambda each: each.spans[0])
        head = ArchiveHead(
            owner=ArchiveOwner(tip.volume, self._identity.id),
            id=ObjectId(bytes(16)),
            time_ns=max(time.time_ns(), 0),
            generation=tip.generation,
            version=tip.number,
            vguid=tip.version.id,
            need=patrol.spread.need,
            history=tuple(each.pack for each in history),
            others=tuple(each.pack for each in stocks if not self._covered([each])),
            lacking_blocks=inventory.progress.lacking_blocks,
            notes=notes,
        )
        if self._ledger.rewinds != self._rewinds:
            raise Overtaken
        if patrol.head is None or replace(patrol.head.body, id=head.id, time_ns=head.time_ns) != head:
            signed = sign(self._identity, replace(head, id=await inventory.reserve()))
            if await patrol.post(signed) < patrol.spread.need:
                raise TooFew(patrol.spread)
            inventory.add_head(signed.body.id, signed.body.name)
            patrol.head = signed

    async def _account_for_offloaded(self) -> None:
        """One whose pack is lost counts as damaged, so that `fsck` names its file and a peer's copy is fetched.

        Where it was is not forgotten, since a target that looks empty may only be a disk that is not mounted.
        """
        catalog, lost = self._store.catalog, set[Bguid]()
        for count, name in enumerate(catalog.offloaded() if self._unreadable or catalog.damaged else ()):
            await pause(count)
            if catalog.place(name) is None and catalog.is_offloaded(name):
                spot = self._inventory.spot_of(name)
                if spot is None or spot.pack in self._unreadable:
                    lost.add(name)
                else:
                    catalog.note_sound(name)
        if lost:
            await self._rescue(lost)
        for name in lost:
            catalog.note_damaged(name)

    async def _rescue(self, lost: set[Bguid]) -> None:
        """A device that was restored from a backup finds its blocks in the packs that it made later."""
        heads = [await site.read_head(name) for site, name in self._patrol.foreign_heads()[:MAX_FOREIGN_HEADS]]
        for pack in {pack for head in heads if head for pack in head.body.packs}:
            if lost and pack.id not in self._inventory.stocks:
                with suppress(UnreadablePack):
                    body = await self._patrol.spread.read(pack)
                    for name, stored in PackContents.of(body).blocks_in(body):
                        if name in lost and self._store.space.has_room_for_others:
                            self._store.add_block(name, stored)
                            self._inventory.note_stale()
                            lost.remove(name)

    def _covered(self, stocks: Iterable[ArchivedPack]) -> list[VersionRange]:
        return [span for stock in stocks if stock.pack.id not in self._unreadable for span in stock.spans]

    def _packer(self) -> Packer:
        return Packer(self._identity, self._ledger, self._inventory, self._patrol.spread)
