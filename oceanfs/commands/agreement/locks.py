"""`lock`: a volume-wide lease, as a record in the tree that changes only by compare-and-swap.

No clocks are compared. The holder counts its lease from before it asked, and a rival from when it saw the record, so
the holder's time is up first.
"""

import math
import os
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile

import trio

from oceanfs.api.agreement import HoldLock, LockState
from oceanfs.blocks.cache import Cache
from oceanfs.btree.diff import diff
from oceanfs.btree.tree import Tree
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handles
from oceanfs.device import Device
from oceanfs.encoding.records import decode, encode
from oceanfs.errors import OceanError
from oceanfs.keys.identity import DeviceId
from oceanfs.transfer.fetcher import RETRY_S, Unavailable
from oceanfs.volume.inode import MAX_NAME_BYTES
from oceanfs.volume.keys import PREFIX_BYTES, VOLUME, KeyKind, key_for
from oceanfs.workspace.guards import Guard, KeyCondition

MAX_REMEMBERED_RECORDS = 4096
MIN_LEASE_S, MAX_LEASE_S = 2, 3600
SAFE_SHARE = 0.8
"""The share of a lease that the holder relies on. The rest is for stopping the command, and for clock drift."""


class LockLost(OceanError):
    """A lock's lease could not be renewed."""


def _first_seen() -> Cache[bytes, float]:
    """When each lock record was first seen here, so that several short waits add up to a dead holder's lease."""
    return Cache(MAX_REMEMBERED_RECORDS)


@dataclass(frozen=True, slots=True)
class _Lease:
    device: DeviceId
    duration_s: float
    tenure: bytes
    """A value that is new with each `lock` command."""
    nonce: bytes
    """A value that is new with each renewal."""


def lock_events(old: Tree, new: Tree) -> Iterator[str]:
    """Says in words, for `log`, what happened to the locks between two trees."""
    prefix = key_for(VOLUME, KeyKind.LEASE)
    for each in takewhile(lambda each: each.key.startswith(prefix), diff(old, new, prefix)):
        was, now = (value and decode(_Lease, value.data).tenure for value in (each.old, each.new))
        verb = "released" if now is None else "took" if was is None else "renewed" if was == now else "took over"
        yield f"{verb} lock {os.fsdecode(each.key[PREFIX_BYTES:])!r}"


def _now_s() -> float:
    """Reads a clock that goes on during a suspend, unlike the usual monotonic clock."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class VolumeLock:
    """One `lock` command's claim to a named lease."""

    def __init__(self, device: Device, name: bytes, duration_s: float, first_seen: Cache[bytes, float]) -> None:
        if not 0 < len(name) <= MAX_NAME_BYTES:
            raise OceanError(f"A lock's name has 1 to {MAX_NAME_BYTES} bytes; choose another.")
        if not MIN_LEASE_S <= duration_s <= MAX_LEASE_S:
            raise OceanError(f"A lease lasts from {MIN_LEASE_S} s to an hour; choose another --lease.")
        self._device, self._workspace = device, device.require_workspace()
        self._strict_calls = device.require_strict_calls()
        self._workspace.publisher.check_may_write()
        self._key, self._duration_s = key_for(VOLUME, KeyKind.LEASE, name), duration_s
        self._tenure, self._first_seen, self._has_asked = os.urandom(16), first_seen, False
        self.safe_until_s = 0.0
        """Until when the lease can be relied on, by CLOCK_BOOTTIME."""

    @property
    def safe_for_s(self) -> float:
        return self.safe_until_s - _now_s()

    async def acquire(self, on_wait: Callable[[str], Awaitable[None]]) -> None:
        holder = None
        await self._strict_calls.refresh()
        while True:
            current = await self._device.fetcher.retrying(self._current)
            if current is not None and not self._is_ours(current):
                lease, now_s = decode(_Lease, current), trio.current_time()
                self._first_seen.put(current, now_s, 1)
                expires_s = (self._first_seen.get(current) or now_s) + min(MAX_LEASE_S, lease.duration_s)
                if now_s < expires_s:
                    if holder != (holder := lease.device):
                        await on_wait(self._device.ledger.roster.name_of(holder))
                    else:
                        await self._device.changed.wait(expires_s)
                    continue
            if await self._take(current) and self.safe_for_s > self._duration_s / 4:
                return

    async def renew(self) -> None:
        """Renews the lease when that is due. Raises `LockLost` while the lease is still safe, or on waking up."""
        while self.safe_for_s > self._duration_s / 2:  # noqa: ASYNC110
            await trio.sleep(min(self.safe_for_s - self._duration_s / 2, 1))
        with trio.move_on_after(max(self.safe_for_s, 0)):
            while True:
                with suppress(Unavailable):
                    if (own := await self._own_record()) is not None and await self._take(own):
                        return
                    break
                await trio.sleep(RETRY_S)
        raise LockLost("The lock's lease could not be renewed, so the command was stopped; see `oceanfs-ctl status`.")

    async def release(self) -> bool:
        """Returns whether the lock was held to the end.

        The release commits after all that was written under the lock, so the next holder sees those writes.
        """
        with suppress(OceanError, OSError):
            return self._has_asked and (own := await self._own_record()) is not None and await self._swap(own, None)
        return False

    def _current(self) -> bytes | None:
        return KeyCondition.as_in(self._workspace.working.base, self._key).data

    def _is_ours(self, record: bytes) -> bool:
        return decode(_Lease, record).tenure == self._tenure

    async def _own_record(self) -> bytes | None:
        """Settles first, because an attempt that was cut short may yet commit, and must not be overtaken."""
        await self._strict_calls.settle()
        current = await self._workspace.fetcher.retrying(self._current)
        return current if current is not None and self._is_ours(current) else None

    async def _take(self, expected: bytes | None) -> bool:
        started_s, self._has_asked = _now_s(), True
        lease = _Lease(self._device.id, self._duration_s, self._tenure, os.urandom(16))
        if is_taken := await self._swap(expected, encode(lease)):
            self.safe_until_s = started_s + SAFE_SHARE * self._duration_s
        return is_taken

    async def _swap(self, expected: bytes | None, replacement: bytes | None) -> bool:
        tree = (await self._workspace.fetcher.retrying(self._workspace.present)).tree
        condition = KeyCondition(self._key, expected, swaps=True, replacement=replacement)
        return await self._strict_calls.commit(tree, tree, Guard((condition,)))


@handles(HoldLock)
async def hold_lock(context: Context, request: HoldLock, caller: Caller[LockState]) -> None:
    device = context.device
    lock = VolumeLock(device, os.fsencode(request.name), request.lease_s, context.instance(_first_seen))
    own_name, was_granted = device.member.name, False
    try:
        await _acquire(device, lock, request.timeout_s, caller)
        was_granted = True
        while True:
            await caller.emit(LockState(own_name, lock.safe_until_s))
            await lock.renew()
    finally:
        with trio.CancelScope(shield=True):
            # A caller that is still there keeps the lock, so that its command has the rest of the lease to end in.
            if (caller.has_hung_up or not was_granted) and await lock.release() and was_granted:
                await caller.emit_last(LockState(own_name, None))


async def _acquire(device: Device, lock: VolumeLock, timeout_s: float | None, caller: Caller[LockState]) -> None:
    """A timeout of 0 waits for the voters, and not for a holder."""
    cause = "the voters have not granted the lock"

    async def on_wait(holder: str) -> None:
        nonlocal cause
        cause = f"{holder} still holds the lock"
        if timeout_s == 0:
            limit.cancel()
        await caller.emit(LockState(holder, None))

    with trio.move_on_after(max(timeout_s or math.inf, 0)) as limit:
        await lock.acquire(on_wait)
    if limit.cancelled_caught:
        raise OceanError(f"After {timeout_s:g} s {cause}; try again, or give a longer --timeout.")
    while True:
        with trio.move_on_after(max(lock.safe_for_s / 2, 0)):
            return await device.require_workspace().view.catch_up()  # the last holder's work, in the kernel too
        await lock.renew()
