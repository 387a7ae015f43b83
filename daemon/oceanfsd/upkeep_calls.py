"""The calls that look after the store: fsck, gc, retention and resume-voting."""

import os

import trio

from oceanfs.api.results import Collected, FsckReport, Retention
from oceanfs.errors import OceanError
from oceanfs.replica.device import Device
from oceanfs.replica.fsck import fsck
from oceanfsd.control import call

COMMIT_WAIT_S = 30
WRITERS_WAIT_S = 3


class UpkeepCalls:
    def __init__(self, device: Device) -> None:
        self._device, self._parts = device, device.parts

    @call
    async def fsck(self, repair: bool) -> FsckReport:
        found = await fsck(self._device, repair=repair)
        return FsckReport(
            clean=not (found.lost or found.faults),
            damaged_blocks=len(found.lost),
            repaired_blocks=found.repaired,
            paths=tuple(os.fsdecode(path) or "." for path in found.paths),
            snapshots=tuple(map(os.fsdecode, found.snapshots)),
            versions=tuple(found.versions),
            faults=tuple(found.faults),
        )

    @call
    async def gc(self, force: bool) -> Collected:
        collector = self._device.collector
        with self._parts.store.space.collecting():
            with trio.move_on_after(WRITERS_WAIT_S):  # connected ones report within a moment of a commit
                while self._is_about_to_hear():  # noqa: ASYNC110
                    await trio.sleep(0.02)
            held_back_by = () if force else tuple(collector.holding_back())
            return Collected(await collector.collect(force=force), held_back_by)

    @call
    async def retention(self) -> Retention:
        tip = self._parts.ledger.tip
        return Retention(tip.version.body.kept_from, tip.number)

    @call
    async def drop_history(self) -> Retention:
        folder, ledger = self._device.readable(), self._parts.ledger
        if not self._parts.peers.has_quorum():
            raise OceanError("Dropping history takes a majority of voters; connect to them and try again.")
        with self._parts.store.space.collecting():
            present = (await folder.fetcher.retrying(folder.present)).tree
            update = folder.publisher.submit(present, present, drops_history=True)
            with trio.move_on_after(COMMIT_WAIT_S):
                await self._parts.signal.until(lambda: update not in ledger.pending)
                return await self.retention()
        raise OceanError("History will be dropped when that commits, which it has not yet; see `oceanfs-ctl status`.")

    @call
    async def resume_voting(self) -> bool:
        was_abstaining = not self._parts.standing.may_vote()
        self._parts.standing.vouch()
        self._parts.signal.fire()
        return was_abstaining

    def _is_about_to_hear(self) -> bool:
        connected = {self._parts.ledger.roster.name_of(device) for device in self._parts.peers.by_id}
        return not connected.isdisjoint(self._device.collector.holding_back())
