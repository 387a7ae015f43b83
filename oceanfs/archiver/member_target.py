"""A target that is another member of the volume."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import trio

from oceanfs.archive.target import MAX_LISTED, Away, Full, StoredObject
from oceanfs.archiver.fragment_store import MAX_ERRANDS, PAGE_ENTRIES, PIECE_BYTES, FragmentCalls, FragmentStore
from oceanfs.keys.identity import DeviceId
from oceanfs.net.messages import Discard, Enumerate, FragmentRequest, Receipt, Retrieve, Stow, Trouble

CONNECT_WAIT_S = 3

_CAUSES = {
    Trouble.NOT_ALLOWED: "keeps fragments only for admins and writers",
    Trouble.NO_QUOTA: "keeps no fragments until `oceanfs-ctl config archive_quota SIZE` is run there",
    Trouble.FULL: "has reached its archive_quota, or filled its disk",
    Trouble.FAILED: "cannot use its disk",
}


class MemberTarget:
    """The member knows this device's folder, so only the last step of a key is sent."""

    def __init__(self, fragments: FragmentStore, device: DeviceId) -> None:
        self._fragments, self._device, self._turns = fragments, device, trio.Semaphore(MAX_ERRANDS // 4)

    async def put(self, key: str, data: bytes) -> str:
        stamp = ""
        for start in range(0, len(data), PIECE_BYTES):
            piece, is_last = data[start : start + PIECE_BYTES], start + PIECE_BYTES >= len(data)
            stamp = (await self._ask(partial(Stow, name=_name(key), start=start, data=piece, is_last=is_last))).stamp
        return stamp[:64]

    async def get(self, key: str, start: int, size_bytes: int) -> bytes:
        pieces = []
        for at in range(start, start + size_bytes, PIECE_BYTES):
            wanted_bytes = min(start + size_bytes - at, PIECE_BYTES)
            receipt = await self._ask(partial(Retrieve, name=_name(key), start=at, size_bytes=wanted_bytes))
            pieces.append(receipt.data[:wanted_bytes])
            if len(receipt.data) < wanted_bytes:
                break
        return b"".join(pieces)

    async def list(self, folder: str) -> list[StoredObject]:
        entries: list[StoredObject] = []
        while len(entries) <= MAX_LISTED:
            page = (await self._ask(partial(Enumerate, after=_name(entries[-1].key) if entries else ""))).entries
            entries += (replace(each, key=f"{folder}/{each.key[:128]}", stamp=each.stamp[:64]) for each in page)
            if len(page) < PAGE_ENTRIES:
                return entries
        raise Away("lists too many objects")

    async def delete(self, key: str) -> None:
        await self._ask(partial(Discard, name=_name(key)))

    async def _ask(self, errand: Callable[[int], FragmentRequest]) -> Receipt:
        peers = self._fragments.peers
        with trio.move_on_at(
            trio.current_time() + CONNECT_WAIT_S
            if self._device in peers.routes
            else peers.alone_since_s + CONNECT_WAIT_S
        ):
            await self._fragments.opened.until(self._calls)
        async with self._turns:
            receipt = None if (calls := self._calls()) is None else await calls.ask(errand)
        if receipt is None:
            raise Away("is not connected")
        if receipt.trouble is not None:
            raise (Full if receipt.trouble is Trouble.FULL else Away)(_CAUSES[receipt.trouble])
        return receipt

    def _calls(self) -> FragmentCalls | None:
        peer = self._fragments.peers.by_id.get(self._device)
        return None if peer is None else self._fragments.calls.get(peer)


def _name(key: str) -> str:
    return key.rpartition("/")[2]
