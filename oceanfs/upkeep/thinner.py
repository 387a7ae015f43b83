"""Applies the retention policy as time passes. It is slow to believe the clock, since what it drops is gone."""

import math

import trio

from oceanfs.blocks.store import Store
from oceanfs.history.policy import DAY_S, SECOND_NS, RetentionPolicy, ThinningPass
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.past_keeper import PastKeeper
from oceanfs.peers.peers import Peers
from oceanfs.upkeep.low_water_mark import LowWaterMark

MAX_TICK_S, MIN_TICK_S = 900, 0.5
MAX_STEP_NS = DAY_S * SECOND_NS
"""History ages by at most this in one tick. A clock that is years ahead for an hour ages it by four days."""
STEADY_TICK_S = 120
"""Under a steady writer the ticks are shorter, and each ages history by that much less."""


class Thinner:
    """Drops from the kept versions those that the retention policy no longer covers."""

    def __init__(self, store: Store, ledger: Ledger, peers: Peers, mark: LowWaterMark, keeper: PastKeeper) -> None:
        self._store, self._ledger, self._peers, self._mark = store, ledger, peers, mark
        self._retained, self._keeper = ledger.retained, keeper
        self._following = trio.Lock()

    async def run(self) -> None:
        """Thins at each tick by what the tick before saw. So a version is safe for a tick, however old its time."""
        ledger = self._ledger
        while True:
            policy, seen_ns, below = ledger.roster.retention, self._now_ns(), ledger.tip.number
            self._mark.pass_up_to(below)
            await trio.sleep(MIN_TICK_S)
            is_early = await self._end_of_tick(policy)
            if ledger.roster.retention == policy and seen_ns <= self._now_ns() and below <= ledger.tip.number:
                furthest_ns = self._last_ns() + (MAX_STEP_NS * STEADY_TICK_S // MAX_TICK_S if is_early else MAX_STEP_NS)
                await self._thin(min(seen_ns, furthest_ns), below, regardless=is_early or seen_ns > furthest_ns)

    async def _end_of_tick(self, policy: RetentionPolicy) -> bool:
        """Waits for that, or for another policy. Returns whether a steady writer has cut the tick short."""
        ledger, began_s = self._ledger, trio.current_time() - MIN_TICK_S
        due_s = began_s + min((policy.tiers[0].for_s or math.inf) / 4, MAX_TICK_S)

        number = ledger.tip.number

        def has_news() -> bool:
            is_steady = ledger.tip.number > number and ledger.tip.version.body.steady_run > 0
            return is_steady or ledger.roster.retention != policy

        await ledger.changed.until_changed(lambda: ledger.roster.retention, policy, min(began_s + STEADY_TICK_S, due_s))
        return trio.current_time() < due_s and await ledger.changed.until(has_news, due_s)

    async def catch_up(self) -> None:
        """Thins at once, for `gc`. With no peer, the clock is believed only up to a day beyond the newest version."""
        tip, now_ns = self._ledger.tip, self._now_ns()
        if not self._peers.by_id:
            now_ns = min(now_ns, max(tip.version.body.clock_ns, self._last_ns()) + MAX_STEP_NS)
        await self._thin(now_ns, tip.number)

    async def follow_peers(self) -> bool:
        """Thins at once, for a lazy device that has missed a block. Returns whether any version went meanwhile.

        It reads the past from the others, whose ticks are not its own, so they may have collected what it still lists.
        """
        situation = self._retained.situation
        async with self._following:
            if self._peers.by_id and situation == self._retained.situation:
                await self.catch_up()
        return situation != self._retained.situation

    def _now_ns(self) -> int:
        return self._peers.time_ns(self._ledger.tip)

    def _last_ns(self) -> int:
        return max([self._ledger.chain.version(0).body.time_ns, *(each.at_ns for each in self._retained.thinnings)])

    async def _thin(self, at_ns: int, below: int, *, regardless: bool = False) -> None:
        """Records a thinning, unless it would drop nothing."""
        self._keeper.expire(at_ns)
        thinning = ThinningPass(self._ledger.roster.retention, at_ns, below)
        if regardless or await self.dropped_by(thinning, limit=1):
            with self._store.space.collecting():
                self._ledger.thin(at_ns, below)

    async def dropped_by(self, thinning: ThinningPass, limit: int | None = None) -> list[int]:
        chain, found = self._ledger.chain, list[int]()
        end_ns = thinning.untouched_from_ns - 1
        for number in self._retained.numbers(0, thinning.below):
            if chain.gap_holding(number) is None:
                if len(found) == limit or chain.time_of(number, thinning.at_ns) > end_ns:
                    break
                if not self._retained.is_kept(number, thinning):
                    found.append(number)
            if number % 16 == 0:
                await trio.lowlevel.checkpoint()
        return found
