"""Brings the archive up to the newest version, and then compacts it."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

from oceanfs.archive.objects import ArchiveHead, ArchiveOwner, ObjectId, PackContents
from oceanfs.archive.site_group import UnreadablePack
from oceanfs.archiver.cleaner import Cleaner
from oceanfs.archiver.compaction import carry, worth_rewriting
from oceanfs.archiver.inventory import ArchivedPack, Inventory, VersionRange
from oceanfs.archiver.packer import HistoryChanged, Packer, TooFewTargets
from oceanfs.archiver.pending_work import PendingRun, roots_of
from oceanfs.archiver.reader import ArchiveReader
from oceanfs.archiver.repairer import Repairer
from oceanfs.archiver.walk import ArchiveWalk
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.store import Store
from oceanfs.encoding.records import encode
from oceanfs.encoding.shapes import ADDED
from oceanfs.history.policy import ThinningPass
from oceanfs.history.retained import LocalRetention
from oceanfs.history.version import Tip, VersionRecord
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Digest, Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.address import Address
from oceanfs.runtime.remaining_work import RemainingWork, stored_sizes, yield_at_times

MAX_FOREIGN_HEADS = 64


@dataclass(frozen=True, slots=True)
class RecoveryNotes:
    """What a head carries of the archiver's own state, for the device that recovers."""

    addresses: dict[DeviceId, tuple[Address, ...]]
    """These let it call the members that outlive the archiver."""
    thinnings: tuple[ThinningPass, ...]
    """These keep it from taking a version that was dropped for a damaged one."""
    retention: LocalRetention | None = field(default=None, metadata=ADDED)
    """This does the same for versions that the archiver gave up, and carries its safeguards."""
    pending: tuple[PendingRun, ...] = field(default=(), metadata=ADDED)
    """The work that had not committed."""


def kept_versions(ledger: Ledger, start: int, stop: int) -> Iterator[Signed[VersionRecord]]:
    return filter(None, map(ledger.chain.find, list(ledger.retained.numbers(start, stop))))


def kept_roots(ledger: Ledger, start: int, stop: int) -> Iterator[Bguid]:
    roots = (ledger.retained.root_of(each).name for each in kept_versions(ledger, start, stop))
    return chain(roots, ledger.retained.roots_for_purges())


class ArchiveWriter:
    """Packs what is new, publishes a head for it, and rewrites the packs that are mostly dead."""

    def __init__(
        self,
        identity: Identity,
        store: Store,
        ledger: Ledger,
        inventory: Inventory,
        repairer: Repairer,
        cleaner: Cleaner,
        reader: ArchiveReader,
        notes: Callable[[], RecoveryNotes],
    ) -> None:
        self._identity, self._store, self._ledger = identity, store, ledger
        self._inventory, self._repairer, self._reader, self._take_notes = inventory, repairer, reader, notes
        self._cleaner = cleaner
        self._unreadable: set[ObjectId] = set()
        """The packs that could not be read when the last round began."""
        self._sweeps, self._rewinds, self.owes_compaction = -1, -1, False
        """With -1, each run of the daemon begins with a thorough walk: the last may have ended just after a sweep."""
        self._damage: object = None
        self._purges = ledger.retained.local.purges
        self.last_update: Digest | None = None
        """The last of the tentative updates that this run has archived with the newest head."""

    @property
    def may_compact(self) -> bool:
        """This is false while a target is away: a new pack would be less safe than those that it replaced."""
        return all(site.accepts or site.is_full for site in self._repairer.group.sites) and not self._repairer.is_outrun

    def note_changes(self) -> None:
        """Asks for a thorough walk if there has been a sweep, or a change in what is damaged."""
        store, repairer = self._store, self._repairer
        sweeps = store.sweeps - (store.catalog.survivors is not None)  # those that have finished
        damage = len(store.catalog.damaged), store.catalog.healed, repairer.all_answer or not repairer.unreadable
        can_judge = sum(site.answers for site in repairer.group.sites) >= repairer.group.need
        if sweeps != self._sweeps or (can_judge and (damage, repairer.unreadable) != (self._damage, self._unreadable)):
            self._inventory.note_stale()
            self._sweeps, self._damage = sweeps, damage

    async def advance(self) -> None:
        """Archives the tip. This device must hold all the versions that it keeps."""
        with self._ledger.holding(self._ledger.tip.number):
            await self._advance()

    async def _advance(self) -> None:
        inventory, repairer, tip, rewinds = self._inventory, self._repairer, self._ledger.tip, self._ledger.rewinds
        self._unreadable = set(repairer.unreadable)
        if rewinds != self._rewinds:
            self._forget_abandoned_history()
            self._rewinds = rewinds
        if (self.owes_compaction and self.may_compact) or self._purges != self._ledger.retained.local.purges:
            inventory.note_stale()
        self._purges = self._ledger.retained.local.purges
        is_thorough, notes = inventory.progress.is_stale, encode(taken := self._take_notes())
        pending = roots_of(taken.pending)
        try:
            await self._gather(tip, pending, is_thorough)
        except TooFewTargets:
            if not await self._make_room(tip, pending):
                raise
            await self._gather(tip, pending, is_thorough)
        await self._publish(tip, notes)
        self.last_update = taken.pending[-1].last.id if taken.pending else None
        if is_thorough and repairer.all_answer:
            await self._account_for_offloaded()
        self.owes_compaction = not self.may_compact
        if self.may_compact:
            kept_from = self._ledger.retained.erased_below
            erases = is_thorough and kept_from != inventory.progress.erased_from
            await self._compact(tip, notes, erases=erases)
            if erases and self._sweeps > 0:  # before a sweep, what is offloaded still counts as live
                inventory.note(replace(inventory.progress, erased_from=kept_from))

    def _forget_abandoned_history(self) -> None:
        for entry in self._inventory.packs.values():
            if not all(map(self._is_current, entry.spans)):
                self._inventory.add(replace(entry, spans=()))

    def _is_current(self, span: VersionRange) -> bool:
        return (version := self._ledger.chain.find(span.last)) is not None and version.id == span.vguid

    async def _gather(self, tip: Tip, pending: list[Bguid], is_thorough: bool) -> None:
        inventory, walked = self._inventory, self._inventory.progress.walked
        start = walked.last + 1 if walked and self._is_current(walked) and not is_thorough else 0
        roots = kept_roots(self._ledger, start, tip.number + 1)
        walk = ArchiveWalk(self._store, inventory, self._reader, self._unreadable, is_thorough=is_thorough)
        unarchived = partial(self._unarchived, start, tip.number + 1)
        self._repairer.gauge.begin("Archiving", "bytes", survey=unarchived)
        async with (packer := self._packer()).packing():
            await walk.visit(chain(roots, pending), packer)
            await packer.add_history(self._covered(inventory.packs.values()), tip.number)
        if is_thorough:
            await walk.forget_the_rest()
        lacking = walk.lacking_blocks + (0 if is_thorough else inventory.progress.lacking_blocks)
        walked = VersionRange(0, tip.number, tip.version.id)
        inventory.note(replace(inventory.progress, walked=walked, is_stale=False, lacking_blocks=lacking))

    async def _make_room(self, tip: Tip, pending: list[Bguid]) -> bool:
        """Deletes dead packs from full targets. That breaks the archived version, so the user must have dropped it."""
        inventory, repairer, sites = self._inventory, self._repairer, self._repairer.group.sites
        is_dropped = repairer.head is not None and repairer.head.body.version < self._ledger.retained.floor
        if not (is_dropped and self.may_compact and any(site.is_full for site in sites)):
            return False
        walk = ArchiveWalk(self._store, inventory, self._reader, self._unreadable, is_thorough=True)
        await walk.visit(chain(kept_roots(self._ledger, 0, tip.number + 1), pending), None)
        await walk.forget_the_rest()
        dead = [id for id, entry in inventory.packs.items() if not (entry.live_bytes or entry.spans)]
        await self._cleaner.delete(dead)  # first, since only a newer head lets doomed packs go
        for id in dead:
            inventory.doom(id)
        for site in sites if dead else ():
            site.refusal = None
        return bool(dead)

    async def _unarchived(self, start: int, stop: int) -> RemainingWork:
        def is_archived(name: Bguid) -> bool:
            return (extent := self._inventory.extent_of(name)) is not None and extent.pack not in self._unreadable

        sizes = await stored_sizes(self._store, kept_roots(self._ledger, start, stop), is_archived)
        return RemainingWork.of(sizes, partial(filter, is_archived))

    async def _compact(self, tip: Tip, notes: bytes, *, erases: bool) -> None:
        inventory, unreadable = self._inventory, self._unreadable | self._repairer.frozen
        if not (
            chosen := worth_rewriting(inventory.packs.values(), unreadable, self._ledger.chain.pruned, erases=erases)
        ):
            return
        compacting = self._repairer.gauge.begin("Compacting", "bytes", sum(entry.pack.size_bytes for entry in chosen))
        async with (packer := self._packer()).packing(reads_back=self._store.catalog.has_offloaded):
            for entry in chosen:
                await carry(entry, inventory, self._repairer.group, packer)
                compacting.done += entry.pack.size_bytes
            await packer.add_history(self._covered(set(inventory.packs.values()) - set(chosen)), tip.number)
        for entry in chosen:
            inventory.doom(entry.pack.id)
        await self._publish(tip, notes)

    async def _publish(self, tip: Tip, notes: bytes) -> None:
        inventory, repairer = self._inventory, self._repairer
        packs = [each for each in inventory.packs.values() if each.live_bytes or each.pack.id not in self._unreadable]
        history = sorted((each for each in packs if self._covered([each])), key=lambda each: each.spans[0])
        head = ArchiveHead(
            owner=ArchiveOwner(tip.volume, self._identity.id),
            id=ObjectId(bytes(16)),
            time_ns=max(time.time_ns(), 0),
            generation=tip.generation,
            version=tip.number,
            vguid=tip.version.id,
            need=repairer.group.need,
            history=tuple(each.pack for each in history),
            others=tuple(each.pack for each in packs if not self._covered([each])),
            lacking_blocks=inventory.progress.lacking_blocks,
            notes=notes,
        )
        if self._ledger.rewinds != self._rewinds:
            raise HistoryChanged
        if repairer.head is None or replace(repairer.head.body, id=head.id, time_ns=head.time_ns) != head:
            signed = sign(self._identity, replace(head, id=await inventory.reserve()))
            if await repairer.post(signed) < repairer.group.need:
                raise TooFewTargets(repairer.group)
            inventory.add_head(signed.body.id, signed.body.name)
            repairer.head = signed

    async def _account_for_offloaded(self) -> None:
        """Marks an offloaded block whose pack is lost as damaged, so that `fsck` names its file and a peer's copy is
        fetched.

        Where it was is not forgotten, since a target that looks empty may only be a disk that is not mounted.
        """
        catalog, lost = self._store.catalog, set[Bguid]()
        for count, name in enumerate(catalog.offloaded() if self._unreadable or catalog.damaged else ()):
            await yield_at_times(count)
            if catalog.place(name) is None and catalog.is_offloaded(name):
                extent = self._inventory.extent_of(name)
                if extent is None or extent.pack in self._unreadable:
                    lost.add(name)
                else:
                    catalog.note_sound(name)
        if lost:
            await self._rescue(lost)
        for name in lost:
            catalog.note_damaged(name)

    async def _rescue(self, lost: set[Bguid]) -> None:
        """Looks for lost blocks under foreign heads. A device restored from a backup may have packed them later."""
        heads = [await site.read_head(name) for site, name in self._repairer.foreign_heads()[:MAX_FOREIGN_HEADS]]
        for pack in {pack for head in heads if head for pack in head.body.packs}:
            if lost and pack.id not in self._inventory.packs:
                with suppress(UnreadablePack):
                    body = await self._repairer.group.read(pack)
                    for name, stored in PackContents.of(body).blocks_in(body):
                        if name in lost and self._store.space.has_room_for_others:
                            self._store.add_block(name, stored)
                            self._inventory.note_stale()
                            lost.remove(name)

    def _covered(self, packs: Iterable[ArchivedPack]) -> list[VersionRange]:
        return [span for entry in packs if entry.pack.id not in self._unreadable for span in entry.spans]

    def _packer(self) -> Packer:
        return Packer(self._identity, self._ledger, self._inventory, self._repairer.group)
