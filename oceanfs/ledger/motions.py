"""The motions that wait for a version to carry them."""

import time
from collections.abc import Iterable
from contextlib import suppress

from oceanfs.blocks.space import DiskFull
from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.errors import NotAllowed
from oceanfs.history.motion import KeyExport, Loan, Motion, MotionAction, Retirement, Revocation
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.voting.amendments import carried, effect_of, is_moved_in, may_propose, require_admin

MAX_PER_MOVER = 64


class Motions:
    """Stores the members' motions until they are carried or become moot, and makes this device's own."""

    def __init__(self, identity: Identity, store: Store, ledger: Ledger) -> None:
        self._identity, self._store, self._ledger = identity, store, ledger
        self._table = Table(store, "motion", Signed[Motion])
        self._waiting = {motion.id: motion for motion in self._table.values()}
        self._checked_at: object = None

    def waiting(self) -> list[Signed[Motion]]:
        """Returns the motions that can still be carried, oldest first."""
        situation = self._ledger.tip.version.id, len(self._ledger.holdings.transfers)
        if self._waiting and self._checked_at != situation:
            self._checked_at = situation
            self.drop(moot := [motion for motion in self._waiting.values() if not self._is_open(motion)])
            self.move_again(moot)
        return sorted(self._waiting.values(), key=lambda motion: (motion.body.time_ns, motion.id))

    def drop(self, motions: Iterable[Signed[Motion]]) -> None:
        if ids := {motion.id for motion in motions}:
            with suppress(DiskFull):
                self._store.write(map(self._table.delete, ids))
            self._waiting = {id: motion for id, motion in self._waiting.items() if id not in ids}
            self._ledger.changed.fire()

    def own(self, action: MotionAction) -> Signed[Motion] | None:
        return next((m for m in self.waiting() if (m.body.mover, m.body.action) == (self._identity.id, action)), None)

    def is_retiring(self, device: DeviceId) -> bool:
        return any(isinstance(each.body.action, Retirement) and each.body.mover == device for each in self.waiting())

    def require_admin(self) -> None:
        require_admin(self._ledger.roster, self._identity.id)

    def check(self, action: MotionAction) -> Motion:
        """Returns the motion, unsigned, or raises NotAllowed if this device could not make it."""
        tip = self._ledger.tip
        if self._identity.id not in tip.roster:
            raise NotAllowed("This device is no longer a member; run that on one that is.")
        motion = Motion(tip.volume, tip.generation, self._identity.id, max(time.time_ns(), 0), action)
        effect_of(motion, tip, self._ledger.holdings.roster)
        return motion

    def move(self, action: MotionAction) -> Signed[Motion]:
        """Makes a motion, or returns this device's earlier one for the same action if that is still waiting."""
        if (waiting := self.own(action)) is not None:
            return waiting
        if not self.hear(motion := sign(self._identity, self.check(action))):
            raise NotAllowed(f"This device has {MAX_PER_MOVER} changes waiting for a majority; connect to one first.")
        return motion

    def move_again(self, motions: Iterable[Signed[Motion]]) -> None:
        """Repeats this device's revocations and key exports that a new generation has undone."""
        ledger = self._ledger
        for motion in motions:
            made = motion.body
            is_undone = made.generation < ledger.tip.generation and not ledger.chain.is_applied(motion.id)
            if is_undone and made.mover == self._identity.id and isinstance(made.action, Revocation | KeyExport):
                with suppress(NotAllowed, DiskFull):
                    self.move(made.action)

    def hear(self, motion: Signed[Motion]) -> bool:
        if motion.id in self._waiting or not self._is_open(motion):
            return False
        if sum(each.body.mover == motion.body.mover for each in self.waiting()) >= MAX_PER_MOVER:
            return False
        self._store.write([self._table.put(motion.id, motion)])
        self._waiting[motion.id] = motion
        self._ledger.changed.fire()
        return True

    async def outcome(self, motion: Signed[Motion]) -> bool:
        """Waits until a motion is carried or becomes moot, and returns whether it was carried."""
        await self._ledger.changed.until(lambda: motion not in self.waiting())
        return self._ledger.chain.is_applied(motion.id)

    def next_for(self, proposer: DeviceId) -> tuple[Signed[Motion], ...]:
        """Returns the oldest motion that the proposer can put into a version now, with any that second it."""
        ledger, waiting = self._ledger, self.waiting()
        for motion in waiting:
            action = motion.body.action
            awaited = action.last_update if isinstance(action, Retirement) else None
            if awaited and not ledger.chain.is_applied(awaited):
                continue
            alike = tuple(m for m in waiting if m.body.action == action) if isinstance(action, Loan) else (motion,)
            with suppress(NotAllowed):
                if may_propose(proposer, ledger.roster, carried(alike, ledger.tip, ledger.holdings.roster)):
                    return alike
        return ()

    def _is_open(self, motion: Signed[Motion]) -> bool:
        ledger = self._ledger
        if ledger.chain.is_applied(motion.id) or not is_moved_in(motion, ledger.tip):
            return False
        with suppress(NotAllowed):
            effect_of(motion.body, ledger.tip, ledger.holdings.roster)
            return True
        return False
