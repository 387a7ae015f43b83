"""The calls that wait on the voters: locks, and the fate of an update."""

import math
import os
import re

import trio

from oceanfs.api.results import LockState, UpdateStatus
from oceanfs.blocks.cache import Cache
from oceanfs.commands.agreement.locks import Lock
from oceanfs.commands.control import Caller, call
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.keys.signed import Digest
from oceanfs.ledger.ledger import Fate

MIN_ID_DIGITS = 8
ARRIVAL_WAIT_S = 5
MAX_SIGHTINGS = 4096


class AgreementCalls:
    def __init__(self, device: Device) -> None:
        self._device, self._ledger = device, device.ledger
        self._sightings: Cache[bytes, float] = Cache(MAX_SIGHTINGS)

    @call
    async def lock(self, name: str, lease_s: float, timeout_s: float | None, caller: Caller) -> None:
        """Holds it until the caller hangs up. The last item then says that it was released in good order."""
        lock, own_name = Lock(self._device, os.fsencode(name), lease_s, self._sightings), self._device.member.name
        was_granted = False
        try:
            await self._acquire(lock, timeout_s, caller)
            was_granted = True
            while True:
                await caller.emit(LockState(own_name, lock.safe_until_s))
                await lock.renew()
        finally:
            with trio.CancelScope(shield=True):
                # Otherwise its command has the rest of the lease to end in.
                if (caller.has_hung_up or not was_granted) and await lock.release() and was_granted:
                    await caller.emit_last(LockState(own_name, None))

    async def _acquire(self, lock: Lock, timeout_s: float | None, caller: Caller) -> None:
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
                return await self._device.readable().view.catch_up()  # the last holder's work, in the kernel too
            await lock.renew()

    @call
    async def last_update(self) -> str | None:
        publisher = self._device.readable().publisher
        await publisher.publish_durably()
        return None if publisher.last_update is None else publisher.last_update.hex()

    @call
    async def pending_updates(self) -> tuple[UpdateStatus, ...]:
        waiting = sorted(self._ledger.pending, key=lambda update: update.body.time_ns)
        return tuple(self._report(update.id) for update in waiting)

    @call
    async def update_status(self, id: str, wait: bool, timeout_s: float | None) -> UpdateStatus:
        digits = id.strip().lower()
        if not re.fullmatch(rf"[0-9a-f]{{{MIN_ID_DIGITS},64}}", digits):
            raise OceanError(
                f"{id!r} is not an update's id; give {MIN_ID_DIGITS} or more of its digits, from `oceanfs-ctl update "
                "last`, `update list` or `log --json`."
            )
        if not wait:
            return self._report(self._named(digits))
        changed, now_s = self._device.changed, trio.current_time()
        deadline_s = now_s + (math.inf if timeout_s is None else max(timeout_s, 0))
        arrival_s = now_s + ARRIVAL_WAIT_S  # It may have been written elsewhere a moment ago.
        if await changed.until(lambda: self._all_named(digits), min(arrival_s, deadline_s)) or arrival_s < deadline_s:
            update = self._named(digits)
            if await changed.until(lambda: self._ledger.status_of(update) is not Fate.TENTATIVE, deadline_s):
                return self._report(update)
        raise OceanError(f"After {timeout_s:g} s that update has not been decided; see `oceanfs-ctl status`.")

    def _all_named(self, digits: str) -> set[Digest]:
        return {*self._ledger.pending.named(digits), *self._ledger.chain.updates_named(digits)}

    def _named(self, digits: str) -> Digest:
        found = self._all_named(digits)
        if len(found) > 1:
            raise OceanError(f"{len(found)} updates start with {digits}; give more digits.")
        if not found:
            raise OceanError(f"This device has not heard of an update {digits}; check the id, or `oceanfs-ctl sync`.")
        return found.pop()

    def _report(self, update: Digest) -> UpdateStatus:
        ledger = self._ledger
        number = ledger.chain.number_applying(update)
        stamps = () if number is None else ledger.chain.version(number).body.applied
        writers = [stamp.writer for stamp in stamps if stamp.update == update]
        writers += [ledger.pending[update].body.writer] if update in ledger.pending else []
        fate = ledger.status_of(update) or Fate.ABORTED
        return UpdateStatus(update.hex(), fate.value, ledger.roster.name_of(writers[0]) if writers else None, number)
