"""Reads a volume back from archive targets into an empty store. Only the chain from version 0 is believed."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import trio

from oceanfs.archive.objects import ArchiveHead, ArchiveOwner, ObjectId, Pack, PackContents, version_in
from oceanfs.archive.site import LISTING_S, ArchiveSite
from oceanfs.archive.site_group import SiteGroup, UnreadablePack, for_each, ungrouped_nursery
from oceanfs.archive.target import StorageTarget, TargetError
from oceanfs.archiver.pending_work import authentic_work, roots_of
from oceanfs.archiver.writer import RecoveryNotes, kept_roots
from oceanfs.blocks.reachability import DamageFinder
from oceanfs.blocks.store import Store
from oceanfs.encoding.records import decode
from oceanfs.errors import OceanError
from oceanfs.history.orphan import Work
from oceanfs.history.policy import MAX_THINNINGS
from oceanfs.history.roster import Aguid
from oceanfs.history.version import Tip
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.peers.addresses import MAX_ADDRESSES, AddressBook
from oceanfs.runtime.gauge import ProgressGauge, Stage
from oceanfs.runtime.remaining_work import yield_at_times
from oceanfs.voting.catch_up import HistoryStep, SkippingCommit, start_of
from oceanfs.voting.version_run import Commit, check_genesis

MAX_ARCHIVERS = MAX_HEADS = 8
"""At most this many archivers are tried on each target, and this many heads of each archiver."""
PACKS_AHEAD = 2
OUTAGE_S, RETRY_S = 60, 1
"""How long a recovery waits for a target that goes away midway."""


class IncompleteArchive(OceanError):
    """An archive lacks something that a recovery needs. The text is a clause that says what."""


@dataclass(frozen=True, slots=True)
class FoundArchive:
    """A head that was found on the targets, and the sites that should have its packs."""

    head: ArchiveHead
    group: SiteGroup

    def shortfall(self, packs: tuple[Pack, ...]) -> str | None:
        """Says what these packs lack, if anything, by what is known of the targets so far."""
        group, spares = self.group, [self.group.spare(pack) for pack in packs]
        if not (short := sum(spare < 0 for spare in spares)):
            return None
        pack = packs[spares.index(min(spares))]
        states = {site: "has a damaged one" if pack.id in site.objects else "has none" for site in group.sites}
        causes = [f"{site.name} {site.problem or states[site]}" for site in states if not site.sound_fragments(pack)]
        detail = f" ({', '.join(causes)})" if causes else ""
        more = "1 more target" if min(spares) == -1 else f"{-min(spares)} more targets"
        return (
            f"version {self.head.version} takes {self.head.need} sound fragments of each pack, and {short} of its "
            f"{len(self.head.packs)} packs have too few{detail}, so it needs {more}"
        )


async def find_heads(targets: Mapping[str, StorageTarget], volume: Aguid) -> tuple[list[FoundArchive], list[str]]:
    """Returns the archives, the newest first, and for each target what to say of it if none was found."""
    archivers, causes, found = set[DeviceId](), dict[str, str](), list[FoundArchive]()

    async def look(name: str) -> None:
        causes[name] = "does not answer in time"
        try:
            with trio.move_on_after(LISTING_S):
                steps = (entry.key.split("/") for entry in await targets[name].list(volume.hex()))
                named = (each for each in steps if len(each) == 3 and re.fullmatch("[0-9a-f]{64}", each[1]))
                heads = [(version, folder) for _, folder, last in named if (version := version_in(last)) is not None]
                folders = dict.fromkeys(folder for _, folder in sorted(heads, reverse=True))
                archivers.update(DeviceId(bytes.fromhex(each)) for each in list(folders)[:MAX_ARCHIVERS])
                causes[name] = "has only damaged records of it" if folders else "has nothing of it"
                answering.add(name)
        except TargetError as failure:
            causes[name] = str(failure)

    answering: set[str] = set()
    await for_each(targets, look)
    for archiver in archivers:
        sites = [ArchiveSite(name, target, ArchiveOwner(volume, archiver)) for name, target in targets.items()]
        heads: dict[str, ArchiveHead] = {}
        for site in sites:
            site.failure = causes[site.name]
        await for_each((site for site in sites if site.name in answering), ArchiveSite.survey)
        for site in sites:
            versions = {name: version for name in site.names() if (version := version_in(name)) is not None}
            for name in sorted(versions, key=versions.__getitem__)[-MAX_HEADS:]:
                if name not in heads and (head := await site.read_head(name)) is not None:
                    heads[name] = head.body
            if site.problem and not heads:
                causes[site.name] = site.problem
            if site.newer_format is not None and not heads:
                causes[site.name] = "was written by a newer OceanFS"
        found += (FoundArchive(head, SiteGroup(head.need, sites)) for head in heads.values())
    found.sort(key=lambda each: (each.head.generation, each.head.version, each.head.time_ns), reverse=True)
    return found, [f"{name} {causes[name]}" for name in targets]


@dataclass(frozen=True, slots=True)
class Bookmark:
    """How far an interrupted recovery had come. All of each pack in `taken` is in the store."""

    has_history: bool
    taken: tuple[ObjectId, ...]


class Restorer:
    """Reads one archive into a store. It calls `check` with the history, before it reads the other packs."""

    def __init__(
        self,
        found: FoundArchive,
        store: Store,
        check: Callable[[Ledger], object],
        gauge: ProgressGauge,
        *,
        accepts_damage: bool,
    ) -> None:
        self._found, self._head, self._store, self._check = found, found.head, store, check
        self._gauge, self._accepts_damage = gauge, accepts_damage
        self._ledger: Ledger | None = None
        self._waiting: dict[int, Commit] = {}
        """The commits that do not follow the tip yet, by the number of their base."""
        self._skips: list[SkippingCommit] = []
        self._last = found.head.version
        """No commit after this version is taken."""
        self._taken: set[ObjectId] = set()
        self.pending_work: list[Work] = []
        """What had not committed when it was archived. `run` finds it."""

    @property
    def bookmark(self) -> Bookmark:
        return Bookmark(self._ledger is not None, tuple(self._taken))

    def resume(self, bookmark: Bookmark) -> None:
        """Goes on from a bookmark, in the store that the interrupted run left."""
        self._ledger, self._taken = Ledger(self._store) if bookmark.has_history else None, set(bookmark.taken)

    async def run(self) -> tuple[Ledger, int]:
        """Returns the ledger, and how many blocks are lost. With damage accepted, history ends before a lost commit."""
        head, store = self._head, self._store
        self._require(head.history[:1] if self._accepts_damage else head.packs)
        reading = self._gauge.begin("Reading the archive", "bytes", sum(pack.size_bytes for pack in head.packs))
        reading.done = sum(pack.size_bytes for pack in head.packs if pack.id in self._taken)
        await self._read(head.history, reading, may_skip=self._accepts_damage)
        ledger = self._ledger
        if ledger is None or not self._ends_well(ledger):
            raise IncompleteArchive(f"the commits do not lead to version {head.version}")
        self._last, self._waiting, self._skips = ledger.tip.number, {}, []  # other packs may have abandoned commits
        if ledger.roster.record_of(head.owner.archiver) is None:
            raise IncompleteArchive(f"the record of version {head.version} was not made by a member")
        self._check(ledger)
        await self._read(head.others, reading, may_skip=self._accepts_damage)
        notes, finder = decode(RecoveryNotes, head.notes), DamageFinder(store)
        thinnings = notes.thinnings[:MAX_THINNINGS]
        ledger.retained.adopt(tuple(replace(each, below=min(each.below, self._last)) for each in thinnings))
        if notes.retention is not None:
            ledger.retain(notes.retention.up_to(self._last))
        self.pending_work = authentic_work(notes.pending, ledger)
        roots = [*kept_roots(ledger, 0, ledger.tip.number + 1), *roots_of(notes.pending[: len(self.pending_work)])]
        checking = self._gauge.begin("Checking the history", "versions", len(roots))
        for root in roots:
            await finder.is_sound(root)
            await checking.pace(1)
        if finder.reached and not self._accepts_damage:
            lost = "1 block" if len(finder.reached) == 1 else f"{len(finder.reached)} blocks"
            raise IncompleteArchive(f"the versions up to {head.version} lack {lost}")
        if not store.has(ledger.tip.version.body.root.name):
            raise IncompleteArchive(f"the root of version {self._last} is lost")
        self.pending_work = [
            each for each in self.pending_work if store.has(each.before.name) and store.has(each.after.name)
        ]
        for name in finder.reached:
            store.catalog.note_damaged(name)
        book = AddressBook(store)
        for member in ledger.roster.members:
            for address in reversed(notes.addresses.get(member.id, ())[:MAX_ADDRESSES]):
                book.note_found(member.id, address)
        return ledger, len(finder.reached)

    def _ends_well(self, ledger: Ledger) -> bool:
        head, tip = self._head, ledger.tip
        if self._accepts_damage and tip.number < head.version:
            return tip.number > 0 and self._found.shortfall(head.history) is not None
        return (tip.version.id, tip.number, tip.generation) == (head.vguid, head.version, head.generation)

    def _require(self, packs: tuple[Pack, ...]) -> None:
        for site in self._found.group.sites:
            if site.newer_format is not None and self._found.shortfall(packs):
                raise site.newer_format
        if (shortfall := self._found.shortfall(packs)) is not None:
            raise IncompleteArchive(shortfall)

    async def _read(self, packs: tuple[Pack, ...], reading: Stage, *, may_skip: bool) -> None:
        send, receive = trio.open_memory_channel[tuple[Pack, bytes]](PACKS_AHEAD - 1)

        async def fetch() -> None:
            for pack in [pack for pack in packs if pack.id not in self._taken]:
                try:
                    await send.send((pack, await self._patiently(pack)))
                except UnreadablePack:
                    if not may_skip:
                        self._require(self._head.packs)
                        raise
            send.close()

        async with ungrouped_nursery() as nursery:
            nursery.start_soon(fetch)
            async for pack, body in receive:
                await self._take(body)
                reading.done += pack.size_bytes
                if self._ledger and not self._skips and all(each < self._ledger.tip.number for each in self._waiting):
                    self._taken.add(pack.id)

    async def _patiently(self, pack: Pack) -> bytes:
        group, deadline_s = self._found.group, trio.current_time() + OUTAGE_S
        while True:
            try:
                return await group.read(pack)
            except UnreadablePack:
                away = [site for site in group.away if site.fragments(pack)]
                if not away or trio.current_time() >= deadline_s:
                    raise
            await trio.sleep(RETRY_S)
            await for_each(away, ArchiveSite.survey)

    async def _take(self, body: bytes) -> None:
        store, contents = self._store, PackContents.of(body)
        store.space.require(len(body))
        for count, (name, stored) in enumerate(contents.blocks_in(body)):
            store.add_block(name, stored)
            await yield_at_times(count)
        if self._ledger is None and contents.genesis is not None:
            check_genesis(contents.genesis, self._head.owner.volume)
            self._ledger = Ledger(store, contents.genesis)
        if (ledger := self._ledger) is None or ledger.tip.number < self._last:
            self._waiting |= {commit.versions[0].body.number - 1: commit for commit in contents.commits}
            self._skips += contents.skips
        while ledger and ledger.tip.number < self._last and (step := self._next_step(ledger.tip)):
            ledger.take(step, is_vouched=True)
        self._skips = [each for each in self._skips if not ledger or each.last.number > ledger.tip.number]
        if store.checkpoint_is_due:
            await store.checkpoint()

    def _next_step(self, tip: Tip) -> HistoryStep | None:
        """A stretch may have been archived both before and after it was pruned. Either way through it will do."""
        skips = (each for each in self._skips if start_of(each) <= tip.number <= each.base.body.number)
        return self._waiting.pop(tip.number, None) or next(skips, None)
