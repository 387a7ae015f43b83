"""The calls that decide which versions are kept, and give back the space of the rest."""

import trio

from oceanfs.api.results import Collected, Forecast, Retention
from oceanfs.blocks.names import Bguid
from oceanfs.blocks.reachability import MarkSet
from oceanfs.commands.control import call
from oceanfs.commands.history.policy_text import parse_policy, spelled
from oceanfs.commands.membership.members import until_carried
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.motion import NewPolicy
from oceanfs.history.policy import ThinningPass
from oceanfs.volume.merges import without_merges

COMMIT_WAIT_S = 30
WRITERS_WAIT_S = 3


class RetentionCalls:
    def __init__(self, device: Device) -> None:
        self._device, self._ledger = device, device.ledger

    @call
    async def gc(self, force: bool) -> Collected:
        collector = self._device.collector
        await self._device.thinner.catch_up()
        with self._device.store.space.collecting():
            with trio.move_on_after(WRITERS_WAIT_S):  # those in reach report within a moment of a commit
                while self._is_about_to_hear():  # noqa: ASYNC110
                    await trio.sleep(0.02)
            held_back_by = () if force else tuple(collector.holding_back())
            return Collected(await collector.collect(force=force), held_back_by)

    @call
    async def retention(self) -> Retention:
        retained, tip = self._ledger.retained, self._ledger.tip
        thinned = list(retained.numbers(0, retained.dropped_below))
        count, oldest = (
            len(thinned) + tip.number + 1 - retained.dropped_below,
            min(thinned, default=retained.dropped_below),
        )
        return Retention(oldest, tip.number, spelled(tip.roster.retention), count)

    @call
    async def forecast(self, policy: str | None) -> Forecast:
        """With no policy: of dropping all history."""
        ledger, tip = self._ledger, self._ledger.tip
        chosen = tip.roster.retention if policy is None else parse_policy(policy)
        if policy is None:
            self._device.readable().publisher.check_may_write()
            going = list(ledger.retained.numbers(0, tip.number))
        else:
            self._device.motions.check(action := NewPolicy(chosen, self._device.heartbeats.now_ns()))
            thinnings = [ThinningPass(each, action.at_ns, tip.number) for each in {chosen, tip.roster.retention}]
            going = sorted({number for each in thinnings for number in await self._device.thinner.dropped_by(each)})
        size_bytes = None if self._device.replicator.is_lazy else await self._held_only_by(going)
        return Forecast(spelled(chosen), len(going), min(going, default=None), max(going, default=None), size_bytes)

    @call
    async def set_retention(self, policy: str) -> Retention:
        action = NewPolicy(parse_policy(policy), self._device.heartbeats.now_ns())
        if action.policy != self._ledger.roster.retention:
            await until_carried(self._device, self._device.motions.move(action))
        return await self.retention()

    @call
    async def drop_history(self) -> Retention:
        workspace, ledger = self._device.readable(), self._ledger
        if not self._device.peers.has_quorum():
            raise OceanError("Dropping history takes a majority of voters; connect to them and try again.")
        with self._device.store.space.collecting():
            present = (await workspace.fetcher.retrying(workspace.present)).tree
            bare = await workspace.fetcher.retrying(without_merges, present)
            update = workspace.publisher.submit(present, bare, drops_history=True)
            with trio.move_on_after(COMMIT_WAIT_S):
                await self._device.changed.until(lambda: update not in ledger.pending)
                return await self.retention()
        raise OceanError("History will be dropped when that commits, which it has not yet; see `oceanfs-ctl status`.")

    async def _held_only_by(self, going: list[int]) -> int:
        store, chain, doomed = self._device.store, self._ledger.chain, set(going)

        if not going:
            return 0
        marking, staying = MarkSet(store), self._ledger.retained.numbers(0, chain.tip.number + 1)
        await marking.add(chain.roots_of(number for number in staying if number not in doomed))
        kept = set(marking.marked)
        await marking.add(chain.roots_of(going))
        return sum(map(self._size_of, marking.marked - kept))

    def _size_of(self, name: Bguid) -> int:
        """Here, or in the archive if it is offloaded."""
        if (place := self._device.store.catalog.place(name)) is not None:
            return place.size_bytes
        spot = self._device.archiver.inventory.extent_of(name)
        return 0 if spot is None else spot.stop - spot.start

    def _is_about_to_hear(self) -> bool:
        in_reach = {self._ledger.roster.name_of(device) for device in self._device.peers.routes}
        return not in_reach.isdisjoint(self._device.collector.holding_back())
