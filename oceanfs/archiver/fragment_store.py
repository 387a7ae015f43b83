"""Keeps fragments for other members, and carries this device's own requests to them."""

from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import get_args

import trio

from oceanfs.archive.directory import DRAFT, DirectoryTarget
from oceanfs.archive.objects import ArchiveOwner, id_in
from oceanfs.archive.target import Away, Full, StoredObject
from oceanfs.blocks.space import Space
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Discard, Enumerate, FragmentRequest, Receipt, Retrieve, Stow, Trouble
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import Task

PIECE_BYTES = 1 << 20
PAGE_ENTRIES = 10_000
MAX_ERRANDS = 64
MIN_OBJECT_BYTES = 4096
"""What a file costs, however small."""


class RequestRefused(Exception):
    def __init__(self, trouble: Trouble) -> None:
        self.trouble = trouble


class FragmentStore:
    def __init__(self, ledger: Ledger, space: Space, peers: Peers) -> None:
        self._ledger, self._space, self.peers, self.opened = ledger, space, peers, Signal()
        self._shelf: DirectoryTarget | None = None
        self._quota_bytes = 0
        self._sizes: dict[str, int] | None = None
        """Of all that is kept here, from the first request on."""
        self._used_bytes, self._changing = 0, trio.Lock()
        self.calls: dict[Peer, FragmentCalls] = {}

    def configure(self, directory: Path, quota_bytes: int) -> None:
        self._shelf, self._quota_bytes = self._shelf or DirectoryTarget(directory), quota_bytes

    async def serve(self, asker: DeviceId, errand: FragmentRequest) -> Receipt:
        """A member reaches only its own folder. One that may no longer write still reads it: it may have offloaded."""
        folder, shelf, roster = ArchiveOwner(self._ledger.tip.volume, asker).folder, self._shelf, self._ledger.roster
        is_allowed = roster.may_write(asker) or (isinstance(errand, Retrieve | Enumerate) and asker in roster)
        try:
            if not is_allowed or not (isinstance(errand, Enumerate) or id_in(errand.name)):
                raise RequestRefused(Trouble.NOT_ALLOWED)
            if shelf is None:
                raise RequestRefused(Trouble.NO_QUOTA)
            if isinstance(errand, Retrieve):
                data = await shelf.get(f"{folder}/{errand.name}", errand.start, min(errand.size_bytes, PIECE_BYTES))
                return Receipt(errand.request, data=data)
            async with self._changing:
                return await self._change(shelf, folder, errand)
        except RequestRefused as refusal:
            return Receipt(errand.request, refusal.trouble)
        except Away as failure:
            self._sizes = None
            trouble = Trouble.FULL if isinstance(failure, Full) else Trouble.FAILED
            return Receipt(errand.request, trouble if self._quota_bytes else Trouble.NO_QUOTA)
        except trio.Cancelled:
            self._sizes = None  # a thread may go on writing
            raise

    async def _change(self, shelf: DirectoryTarget, folder: str, errand: Stow | Enumerate | Discard) -> Receipt:
        if self._sizes is None or isinstance(errand, Enumerate):
            if self._quota_bytes:
                await shelf.create()
            entries = await shelf.list(self._ledger.tip.volume.hex())
            self._sizes = {each.key: max(each.size_bytes, MIN_OBJECT_BYTES) for each in entries}
            self._used_bytes = sum(self._sizes.values())
            if isinstance(errand, Enumerate):
                own = (
                    StoredObject(each.key.rpartition("/")[2], each.size_bytes, each.stamp)
                    for each in entries
                    if each.key.startswith(folder)
                )
                later = sorted((each for each in own if each.key > errand.after), key=lambda each: each.key)
                return Receipt(errand.request, entries=tuple(later[:PAGE_ENTRIES]))
        key = f"{folder}/{errand.name}"
        if isinstance(errand, Discard):
            await shelf.delete(key)
            self._count(key, 0)
            return Receipt(errand.request)
        size_bytes = max(errand.start + len(errand.data), MIN_OBJECT_BYTES)
        if (
            self._used_bytes - self._sizes.get(key + DRAFT, 0) + size_bytes > self._quota_bytes
            or self._space.spare_bytes < size_bytes
        ):
            await shelf.delete(key + DRAFT)
            self._count(key + DRAFT, 0)
            raise RequestRefused(Trouble.FULL if self._quota_bytes else Trouble.NO_QUOTA)
        stamp = await shelf.put_piece(key, errand.start, errand.data, is_last=errand.is_last)
        self._count(key + DRAFT, 0 if errand.is_last else size_bytes)
        if errand.is_last:
            self._count(key, size_bytes)
        return Receipt(errand.request, stamp=stamp)

    def _count(self, key: str, size_bytes: int) -> None:
        if self._sizes is not None:
            self._used_bytes += size_bytes - self._sizes.pop(key, 0)
            if size_bytes:
                self._sizes[key] = size_bytes


class FragmentCalls(PeerProtocol):
    """The requests each way on one connection."""

    def __init__(self, fragments: FragmentStore, peer: Peer) -> None:
        self._fragments, self._peer = fragments, peer
        self._queue, self._errands = trio.open_memory_channel[FragmentRequest](MAX_ERRANDS)
        self._numbers, self._changed = count(), Signal()
        self._receipts: dict[int, Receipt | None] = {}

    def handlers(self) -> Handlers:
        return dict.fromkeys([*get_args(FragmentRequest), Receipt], self._take)

    def tasks(self) -> list[Task]:
        return [self._serve]

    def _take(self, message: FragmentRequest | Receipt) -> None:
        if not isinstance(message, Receipt):
            try:
                self._queue.send_nowait(message)
            except trio.WouldBlock:
                self._peer.post(Receipt(message.request, Trouble.FAILED))
        elif message.request in self._receipts:
            self._receipts[message.request] = message
            self._changed.fire()

    async def _serve(self) -> None:
        self._fragments.calls[self._peer] = self
        self._fragments.opened.fire()
        try:
            async for errand in self._errands:
                await self._peer.channel.send(await self._fragments.serve(self._peer.id, errand))
        finally:
            del self._fragments.calls[self._peer]
            self._changed.fire()

    async def ask(self, errand: Callable[[int], FragmentRequest]) -> Receipt | None:
        """None if the connection ends first."""
        self._receipts[number := next(self._numbers)] = None
        try:
            self._peer.post(errand(number))
            await self._changed.until(lambda: self._receipts[number] or self._peer not in self._fragments.calls)
            return self._receipts[number]
        finally:
            del self._receipts[number]
