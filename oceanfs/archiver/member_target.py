"""A target that is another member of the volume."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import trio

from oceanfs.archive.target import MAX_LISTED, StoredObject, TargetError, TargetFull
from oceanfs.archiver.fragment_store import MAX_REQUESTS, PAGE_ENTRIES, PIECE_BYTES, FragmentCalls, FragmentStore
from oceanfs.keys.identity import DeviceId
from oceanfs.net.messages import DeleteObject, GetObject, ListObjects, ObjectCall, ObjectError, ObjectReply, PutObject

CONNECT_WAIT_S = 3

_CAUSES = {
    ObjectError.NOT_ALLOWED: "keeps fragments only for admins and writers",
    ObjectError.NO_QUOTA: "keeps no fragments until `oceanfs-ctl config archive_quota SIZE` is run there",
    ObjectError.FULL: "has reached its archive_quota, or filled its disk",
    ObjectError.FAILED: "cannot use its disk",
}


class MemberTarget:
    """Stores objects on another member. The member knows this device's folder, so only a key's last part is sent."""

    def __init__(self, fragments: FragmentStore, device: DeviceId) -> None:
        self._fragments, self._device, self._turns = fragments, device, trio.Semaphore(MAX_REQUESTS // 4)

    async def put(self, key: str, data: bytes) -> str:
        stamp = ""
        for start in range(0, len(data), PIECE_BYTES):
            piece, is_last = data[start : start + PIECE_BYTES], start + PIECE_BYTES >= len(data)
            reply = await self._ask(partial(PutObject, name=_name(key), start=start, data=piece, is_last=is_last))
            stamp = reply.stamp
        return stamp[:64]

    async def get(self, key: str, start: int, size_bytes: int) -> bytes:
        pieces = []
        for at in range(start, start + size_bytes, PIECE_BYTES):
            wanted_bytes = min(start + size_bytes - at, PIECE_BYTES)
            reply = await self._ask(partial(GetObject, name=_name(key), start=at, size_bytes=wanted_bytes))
            pieces.append(reply.data[:wanted_bytes])
            if len(reply.data) < wanted_bytes:
                break
        return b"".join(pieces)

    async def list(self, folder: str) -> list[StoredObject]:
        entries: list[StoredObject] = []
        while len(entries) <= MAX_LISTED:
            page = (await self._ask(partial(ListObjects, after=_name(entries[-1].key) if entries else ""))).entries
            entries += (replace(each, key=f"{folder}/{each.key[:128]}", stamp=each.stamp[:64]) for each in page)
            if len(page) < PAGE_ENTRIES:
                return entries
        raise TargetError("lists too many objects")

    async def delete(self, key: str) -> None:
        await self._ask(partial(DeleteObject, name=_name(key)))

    async def _ask(self, message: Callable[[int], ObjectCall]) -> ObjectReply:
        peers = self._fragments.peers
        since_s = trio.current_time() if self._device in peers.routes else peers.alone_since_s
        with trio.move_on_at(since_s + CONNECT_WAIT_S):
            await self._fragments.opened.until(self._calls)
        async with self._turns:
            reply = None if (calls := self._calls()) is None else await calls.ask(message)
        if reply is None:
            raise TargetError("is not connected")
        if reply.error is not None:
            raise (TargetFull if reply.error is ObjectError.FULL else TargetError)(_CAUSES[reply.error])
        return reply

    def _calls(self) -> FragmentCalls | None:
        peer = self._fragments.peers.by_id.get(self._device)
        return None if peer is None else self._fragments.calls.get(peer)


def _name(key: str) -> str:
    return key.rpartition("/")[2]
