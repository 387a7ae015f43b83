"""`lock`: a volume-wide lease, as a record in the tree that changes only by compare-and-swap.

No clocks are compared. The holder counts its lease from before it asked, and a rival from when it saw the record, so
the holder's time is up first.
"""

import logging
import os
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

import trio

from oceanfs.encoding.records import decode, encode
from oceanfs.errors import OceanError
from oceanfs.keys.identity import DeviceId
from oceanfs.replica.device import Device
from oceanfs.replica.fetcher import RETRY_S, Unavailable
from oceanfs.replica.guards import Condition, Guard
from oceanfs.volume.inode import MAX_NAME_BYTES
from oceanfs.volume.keys import VOLUME, Kind, key_for

log = logging.getLogger(__name__)

MIN_LEASE_S, MAX_LEASE_S = 2, 3600
SAFE_SHARE = 0.8
"""Of a lease. The rest is for stopping the command, and for clocks that run at different rates."""


class LockLost(OceanError):
    pass


@dataclass(frozen=True, slots=True)
class _Lease:
    device: DeviceId
    duration_s: float
    nonce: bytes
    """New with each renewal."""


def _now_s() -> float:
    """Goes on during a suspend, unlike the usual monotonic clock."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Lock:
    def __init__(self, device: Device, name: bytes, duration_s: float) -> None:
        if not 0 < len(name) <= MAX_NAME_BYTES:
            raise OceanError(f"A lock's name has 1 to {MAX_NAME_BYTES} bytes; choose another.")
        if not MIN_LEASE_S <= duration_s <= MAX_LEASE_S:
            raise OceanError(f"A lease lasts from {MIN_LEASE_S} s to an hour; choose another --lease.")
        self._device, self._folder, self._agreement = device, device.readable(), device.strict()
        self._folder.publisher.check_may_write()
        self._key, self._duration_s = key_for(VOLUME, Kind.LEASE, name), duration_s
        self._held: bytes | None = None
        self._asked_for: bytes | None = None
        self.safe_until_s = 0.0
        """By CLOCK_BOOTTIME."""

    @property
    def safe_for_s(self) -> float:
        return self.safe_until_s - _now_s()

    async def acquire(self, on_wait: Callable[[str], Awaitable[None]]) -> None:
        parts, seen, holder, expires_s = self._device.parts, None, None, 0.0
        await self._agreement.refresh()
        while True:
            current = await parts.fetcher.retrying(self._current)
            if current is not None and current != seen:
                lease = decode(_Lease, current)
                seen, expires_s = current, trio.current_time() + min(lease.duration_s, MAX_LEASE_S)
                if holder != (holder := lease.device):
                    await on_wait(parts.ledger.roster.name_of(holder))
            elif current is None or trio.current_time() >= expires_s:
                if await self._swap(current) and self.safe_for_s > self._duration_s / 4:
                    return
            else:
                await parts.signal.wait(expires_s)

    async def renew(self) -> None:
        """Waits until that is due. Raises LockLost while the lease is still safe, or as soon as it wakes."""
        while self.safe_for_s > self._duration_s / 2:  # noqa: ASYNC110
            await trio.sleep(min(self.safe_for_s - self._duration_s / 2, 1))
        with trio.move_on_after(max(self.safe_for_s, 0)):
            while True:
                with suppress(Unavailable):
                    if await self._swap(self._held):
                        return
                    if self._asked_for is None:
                        break
                await trio.sleep(RETRY_S)
        raise LockLost("The lock's lease could not be renewed, so the command was stopped; see `oceanfs-ctl status`.")

    async def release(self) -> None:
        """Follows all that was written under the lock, so the next holder sees that. Otherwise the lease runs out."""
        for data in dict.fromkeys(filter(None, (self._asked_for, self._held))):
            with suppress(OceanError, OSError):
                if await self._commit(Condition(self._key, data, swaps=True)):
                    return

    def _current(self) -> bytes | None:
        value = self._folder.working.base.get(self._key)
        return None if value is None else value.data

    async def _swap(self, expected: bytes | None) -> bool:
        """After a timeout, the earlier attempt may yet commit. The next one finds that out."""
        started_s, earlier = _now_s(), self._asked_for
        self._asked_for = data = encode(_Lease(self._device.id, self._duration_s, os.urandom(16)))
        is_ours = await self._commit(Condition(self._key, expected, swaps=True, replacement=data))
        if not is_ours and earlier is not None:
            is_ours = await self._commit(Condition(self._key, earlier, swaps=True, replacement=data))
        self._asked_for = None
        if is_ours:
            self._held, self.safe_until_s = data, started_s + SAFE_SHARE * self._duration_s
        return is_ours

    async def _commit(self, condition: Condition) -> bool:
        tree = (await self._folder.fetcher.retrying(self._folder.present)).tree
        return await self._agreement.commit(tree, tree, Guard((condition,)))
