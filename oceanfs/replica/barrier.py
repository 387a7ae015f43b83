"""`sync`: waits until this device and the volume agree."""

import trio

from oceanfs.replica.device import Device
from oceanfs.replica.fetcher import Unavailable
from oceanfs.replica.fill import RETRY_S
from oceanfs.replica.peers import Peer
from oceanfs.replica.subtree import fetch_subtree

PROBE_WAIT_S = 1.0


class Barrier:
    def __init__(self, device: Device) -> None:
        self._device, self._parts = device, device.parts
        self.waiting_for = ""

    async def wait(self, path: bytes | None) -> None:
        while True:
            try:
                return await self._pass(path)
            except Unavailable:
                await trio.sleep(RETRY_S)

    async def _pass(self, path: bytes | None) -> None:
        parts, folder = self._parts, self._device.folder
        ledger, signal = parts.ledger, parts.signal
        self.waiting_for = "this device's changes to commit"
        if folder is not None:
            await parts.fetcher.retrying(folder.publisher.publish)
        for update in [update.id for update in ledger.pending if update.body.writer == self._device.id]:
            while update in ledger.pending:
                await signal.wait()
        self.waiting_for = "a majority of voters to confirm the newest version"
        newest = await self._newest_committed()
        await signal.until(lambda: ledger.tip.number >= newest)
        newest = ledger.tip.number
        self.waiting_for = f"version {newest} to be fetched"
        if folder is not None:
            await folder.view.catch_up()
        if path is None:
            await signal.until(lambda: parts.fill.whole_versions > newest)
        else:
            await fetch_subtree(self._device.readable(), path)
        await parts.store.sync()

    async def _newest_committed(self) -> int:
        """Any majority includes a voter that ratified whatever has committed.

        Where only a relay reaches a majority, its word is taken that it is up to date.
        """
        parts = self._parts
        probes: dict[Peer, int] = {}
        deadline_s = trio.current_time() + PROBE_WAIT_S
        while True:
            peers, roster = parts.peers.all(), parts.ledger.roster
            probes |= {peer: peer.probe() for peer in peers if peer not in probes}
            answered = [peer for peer in peers if peer.report.number >= probes[peer]]
            devices = {self._device.id, *(peer.id for peer in answered)}
            overdue = trio.current_time() >= deadline_s
            if overdue or len(answered) == len(peers):
                devices.update(device for peer in answered for device in peer.connected)
            newest = max([parts.elections.newest_possible, *(peer.report.newest for peer in answered)])
            if roster.units_of(devices).is_majority:
                return newest
            await parts.signal.wait(None if overdue else deadline_s)
