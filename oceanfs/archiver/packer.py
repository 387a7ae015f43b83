"""Turns blocks and commits into archive packs. One pack is sent while the next is filled."""

import time
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import trio

from oceanfs.archive.objects import Pack, PackContents
from oceanfs.archive.site_group import SiteGroup, Uploads, ungrouped_nursery
from oceanfs.archiver.inventory import ArchivedPack, Inventory, PackExtent, VersionRange
from oceanfs.blocks.names import Bguid
from oceanfs.encoding.records import encode
from oceanfs.errors import OceanError
from oceanfs.history.version import VersionRecord
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.voting.catch_up import HistoryStep, SkippingCommit
from oceanfs.voting.version_run import Commit

PACK_BYTES, PACK_BLOCKS = 16 << 20, 8192


class TooFewTargets(OceanError):
    """Fewer targets accept objects than it takes to restore them."""

    def __init__(self, group: SiteGroup) -> None:
        causes = ", ".join(f"{site.name} {site.failure or site.refusal}" for site in group.sites if not site.accepts)
        super().__init__(
            f"Archiving takes {group.need} of the targets, and {causes or 'they spoil what they are given'}; put that "
            "right, or choose others with `oceanfs-ctl archive set`."
        )


class HistoryChanged(OceanError):
    """A rewind or a sweep has outdated the round that was under way."""

    def __init__(self) -> None:
        super().__init__("The volume's history changed while it was being archived; try again.")


@dataclass(slots=True)
class _OpenPack:
    blocks: dict[Bguid, bytes] = field(default_factory=dict)
    genesis: Signed[VersionRecord] | None = None
    steps: list[HistoryStep] = field(default_factory=list)
    spans: list[VersionRange] = field(default_factory=list)
    size_bytes: int = 0


_CodedPack = tuple[ArchivedPack, list[tuple[Bguid, PackExtent]], Uploads]


class Packer:
    """Fills packs, sends their fragments, and enters them in the inventory."""

    def __init__(self, identity: Identity, ledger: Ledger, inventory: Inventory, group: SiteGroup) -> None:
        self._identity, self._ledger, self._inventory, self._group = identity, ledger, inventory, group
        self._draft, self._rewinds = _OpenPack(), ledger.rewinds
        self._outbox, self._coded = trio.open_memory_channel[_CodedPack](0)

    @asynccontextmanager
    async def packing(self, *, reads_back: bool = False) -> AsyncIterator[None]:
        """Sends packs in this scope. They enter the inventory in order, so no block is there before its children."""
        async with ungrouped_nursery() as nursery:
            nursery.start_soon(self._send, reads_back)
            yield
            await self._close()
            self._outbox.close()

    async def add_block(self, name: Bguid, stored: bytes) -> None:
        self._draft.blocks[name] = stored
        await self._grown(len(stored))

    async def add_history(self, covered: Iterable[VersionRange], last: int) -> None:
        """Adds the commits up to version `last` that are in none of the `covered` ranges."""
        for start, stop in _gaps(covered, last):
            number = start
            while number < stop:
                if self._ledger.rewinds != self._rewinds:
                    raise HistoryChanged
                draft, first = self._draft, number
                if number == 0:
                    newest, size_bytes = self._ledger.chain.version(0), 1
                    draft.genesis = newest
                else:
                    draft.steps.append(step := self._ledger.commits.step_after(number - 1))
                    newest, size_bytes = step.versions[-1], len(encode(step))
                if draft.spans and draft.spans[-1].last + 1 == first:
                    first = draft.spans.pop().first
                draft.spans.append(VersionRange(first, newest.body.number, newest.id))
                number = newest.body.number + 1
                await self._grown(size_bytes)
                await trio.lowlevel.checkpoint()

    async def _grown(self, size_bytes: int) -> None:
        self._draft.size_bytes += size_bytes
        if self._draft.size_bytes >= PACK_BYTES or len(self._draft.blocks) >= PACK_BLOCKS:
            await self._close()

    async def _close(self) -> None:
        draft, self._draft = self._draft, _OpenPack()
        if not draft.size_bytes:
            return
        sizes = tuple(map(len, draft.blocks.values()))
        commits = tuple(each for each in draft.steps if isinstance(each, Commit))
        skips = tuple(each for each in draft.steps if isinstance(each, SkippingCommit))
        contents, record_count = (
            PackContents(sizes, draft.genesis, commits, skips),
            sum(len(each.versions) for each in draft.steps),
        )
        body = await trio.to_thread.run_sync(contents.body_with, list(draft.blocks.values()))
        pack = Pack(await self._inventory.reserve(), len(body))
        extents = (PackExtent(pack.id, *each) for each in pairwise(accumulate(sizes, initial=0)))
        entry = ArchivedPack(
            pack, len(sizes), sum(sizes), sum(sizes), tuple(draft.spans), max(int(time.time()), 0), record_count
        )
        objects = await self._group.prepare(pack, body, self._ledger.tip.volume, self._identity)
        await self._outbox.send((entry, list(zip(draft.blocks, extents, strict=True)), objects))

    async def _send(self, reads_back: bool) -> None:
        async for entry, extents, objects in self._coded:
            await self._group.send(objects)
            if reads_back:
                await self._group.verify(entry.pack)
            if self._group.spare(entry.pack) < 0:
                raise TooFewTargets(self._group)
            self._inventory.add(entry, extents)


def _gaps(covered: Iterable[VersionRange], last: int) -> Iterator[tuple[int, int]]:
    start = 0
    for span in sorted(covered):
        if start < span.first:
            yield start, min(span.first, last + 1)
        start = max(start, span.last + 1)
    yield start, last + 1
