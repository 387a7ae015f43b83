"""Keeps fragments for other members, and carries this device's own requests to them."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import get_args

import trio

from oceanfs.archive.directory import DRAFT, DirectoryTarget
from oceanfs.archive.objects import ArchiveOwner, id_in
from oceanfs.archive.target import TargetError, TargetFull
from oceanfs.blocks.space import Space
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import DeleteObject, GetObject, ListObjects, ObjectCall, ObjectError, ObjectReply, PutObject
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import Task

PIECE_BYTES = 1 << 20
PAGE_ENTRIES = 10_000
MAX_REQUESTS = 64
MIN_OBJECT_BYTES = 4096
"""A file counts as at least this much against the quota, however small it is."""


class FragmentStore:
    """Serves other members' requests for their fragments, within this device's quota."""

    def __init__(self, ledger: Ledger, space: Space, peers: Peers, parent: "FragmentStore | None" = None) -> None:
        """With a `parent`, that of the folder which this one is nested in, it keeps nothing for guests."""
        self._parent = parent
        self._ledger, self._space, self.peers, self.opened = ledger, space, peers, Signal()
        self._target: DirectoryTarget | None = None
        self._quota_bytes = 0
        self._sizes: dict[str, int] | None = None
        """The size of every object that is kept here, or None until a request needs them."""
        self._used_bytes, self._changing = 0, trio.Lock()
        self.calls: dict[Peer, FragmentCalls] = {}

    def configure(self, directory: Path, quota_bytes: int) -> None:
        self._target, self._quota_bytes = self._target or DirectoryTarget(directory), quota_bytes

    async def serve(self, asker: DeviceId, message: ObjectCall) -> ObjectReply:
        """A member reaches only its own folder. One that may no longer write still reads it: it may have offloaded."""
        folder, target, roster = ArchiveOwner(self._ledger.tip.volume, asker).folder, self._target, self._ledger.roster
        is_allowed = roster.may_write(asker) or (isinstance(message, GetObject | ListObjects) and asker in roster)
        if not is_allowed or not (isinstance(message, ListObjects) or id_in(message.name)):
            return ObjectReply(message.request, ObjectError.NOT_ALLOWED)
        if target is None or self._is_guest(asker):
            return ObjectReply(message.request, ObjectError.NO_QUOTA)
        try:
            if isinstance(message, GetObject):
                data = await target.get(f"{folder}/{message.name}", message.start, min(message.size_bytes, PIECE_BYTES))
                return ObjectReply(message.request, data=data)
            async with self._changing:
                return await self._change(target, folder, message)
        except TargetError as failure:
            self._sizes = None
            error = ObjectError.FULL if isinstance(failure, TargetFull) else ObjectError.FAILED
            return ObjectReply(message.request, error if self._quota_bytes else ObjectError.NO_QUOTA)
        except trio.Cancelled:
            self._sizes = None  # a thread may go on writing
            raise

    def _is_guest(self, device: DeviceId) -> bool:
        parent = self._parent
        return parent is not None and (device not in parent._ledger.roster or parent._is_guest(device))

    async def _change(
        self, target: DirectoryTarget, folder: str, message: PutObject | ListObjects | DeleteObject
    ) -> ObjectReply:
        if self._sizes is None or isinstance(message, ListObjects):
            if self._quota_bytes:
                await target.create()
            entries = await target.list(self._ledger.tip.volume.hex())
            self._sizes = {each.key: max(each.size_bytes, MIN_OBJECT_BYTES) for each in entries}
            self._used_bytes = sum(self._sizes.values())
            if isinstance(message, ListObjects):
                own = (replace(one, key=one.key.rpartition("/")[2]) for one in entries if one.key.startswith(folder))
                later = sorted((each for each in own if each.key > message.after), key=lambda each: each.key)
                return ObjectReply(message.request, entries=tuple(later[:PAGE_ENTRIES]))
        key = f"{folder}/{message.name}"
        if isinstance(message, DeleteObject):
            await target.delete(key)
            self._count(key, 0)
            return ObjectReply(message.request)
        size_bytes = max(message.start + len(message.data), MIN_OBJECT_BYTES)
        would_use_bytes = self._used_bytes - self._sizes.get(key + DRAFT, 0) + size_bytes
        if would_use_bytes > self._quota_bytes or self._space.spare_for_others_bytes < size_bytes:
            await target.delete(key + DRAFT)
            self._count(key + DRAFT, 0)
            return ObjectReply(message.request, ObjectError.FULL if self._quota_bytes else ObjectError.NO_QUOTA)
        stamp = await target.put_piece(key, message.start, message.data, is_last=message.is_last)
        self._count(key + DRAFT, 0 if message.is_last else size_bytes)
        if message.is_last:
            self._count(key, size_bytes)
        return ObjectReply(message.request, stamp=stamp)

    def _count(self, key: str, size_bytes: int) -> None:
        if self._sizes is not None:
            self._used_bytes += size_bytes - self._sizes.pop(key, 0)
            if size_bytes:
                self._sizes[key] = size_bytes


class FragmentCalls(PeerProtocol):
    """Carries requests about fragments, in both directions, over one connection."""

    def __init__(self, fragments: FragmentStore, peer: Peer) -> None:
        self._fragments, self._peer = fragments, peer
        self._queue, self._requests = trio.open_memory_channel[ObjectCall](MAX_REQUESTS)
        self._numbers, self._changed = count(), Signal()
        self._replies: dict[int, ObjectReply | None] = {}

    def handlers(self) -> Handlers:
        return dict.fromkeys([*get_args(ObjectCall), ObjectReply], self._take)

    def tasks(self) -> list[Task]:
        return [self._serve]

    def _take(self, message: ObjectCall | ObjectReply) -> None:
        if not isinstance(message, ObjectReply):
            try:
                self._queue.send_nowait(message)
            except trio.WouldBlock:
                self._peer.post(ObjectReply(message.request, ObjectError.FAILED))
        elif message.request in self._replies:
            self._replies[message.request] = message
            self._changed.fire()

    async def _serve(self) -> None:
        self._fragments.calls[self._peer] = self
        self._fragments.opened.fire()
        try:
            async for message in self._requests:
                await self._peer.channel.send(await self._fragments.serve(self._peer.id, message))
        finally:
            del self._fragments.calls[self._peer]
            self._changed.fire()

    async def ask(self, message: Callable[[int], ObjectCall]) -> ObjectReply | None:
        """Sends a request and returns its reply, or None if the connection ends first."""
        self._replies[number := next(self._numbers)] = None
        try:
            self._peer.post(message(number))
            await self._changed.until(lambda: self._replies[number] or self._peer not in self._fragments.calls)
            return self._replies[number]
        finally:
            del self._replies[number]
