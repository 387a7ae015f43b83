"""How stale this device may be. Voters sign a heartbeat now and then, and sooner when someone needs a fresher one."""

from functools import partial

import trio

from oceanfs.consensus.elections import Elections
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.peers.peers import Peers
from oceanfs.runtime.tasks import Signal
from oceanfs.voting.beats import Beats
from oceanfs.voting.heartbeat import NO_NONCE, Heartbeat, Nonce

INTERVAL_S = 5.0
RECHECK_S = 0.5
MIN_INTERVAL_S = 0.05
"""However many ask."""


class Heartbeats:
    def __init__(self, identity: Identity, ledger: Ledger, peers: Peers, elections: Elections, signal: Signal) -> None:
        self._identity, self._ledger, self._peers = identity, ledger, peers
        self._elections, self._signal = elections, signal
        self.beats, self.revision = Beats(), 0
        self.interval_s = INTERVAL_S
        self.wanted_ns = 0
        """Someone here or below needs heartbeats from this time on."""
        ledger.listeners.append(lambda _: self.beats.count(ledger.holdings, self.now_ns()))

    @property
    def as_of_ns(self) -> int | None:
        """No version beyond the tip had committed by then. None if that has not been shown since the start."""
        elections, ledger = self._elections, self._ledger
        if ledger.roster.is_quorum(elections.voice) and elections.newest_possible == ledger.tip.number:
            self.beats.note(self.now_ns())
        return self.beats.as_of_ns

    def now_ns(self) -> int:
        return self._peers.time_ns(self._ledger.tip)

    def heartbeat(self, nonce: Nonce) -> Heartbeat:
        tip, elections, own_id = self._ledger.tip, self._elections, self._identity.id
        return Heartbeat(
            tip.volume, tip.generation, own_id, nonce, elections.newest_possible, elections.voice, self.now_ns()
        )

    def hear(self, heartbeat: Signed[Heartbeat]) -> None:
        if self.beats.hear(heartbeat, self._ledger.holdings, self.now_ns()):
            self.revision += 1
            self._signal.fire()

    def want(self, since_ns: int) -> None:
        if (since_ns := min(since_ns, self.now_ns() + 10**9)) > self.wanted_ns:
            self.wanted_ns = since_ns
            self._signal.fire()

    async def refresh(self, since_ns: int) -> None:
        """Goes by the voters' clocks. `Freshness` needs none."""
        while (self.as_of_ns or 0) < since_ns:
            self.want(since_ns)
            await self._signal.wait(trio.current_time() + RECHECK_S)

    async def run(self) -> None:
        while True:
            await self._signal.until(lambda: self._peers.by_id and self._elections.voice)
            heartbeat = self.heartbeat(NO_NONCE)
            self.hear(sign(self._identity, heartbeat))
            due_s, interval_s = trio.current_time() + self.interval_s, self.interval_s
            await trio.sleep(MIN_INTERVAL_S)
            await self._signal.until(partial(self._is_outdated, heartbeat, interval_s), due_s)

    def _is_outdated(self, heartbeat: Heartbeat, interval_s: float) -> bool:
        has_changed = heartbeat.units != self._elections.voice or interval_s != self.interval_s
        return has_changed or heartbeat.time_ns < self.wanted_ns
