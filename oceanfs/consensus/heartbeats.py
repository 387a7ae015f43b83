"""How stale this device may be. Voters sign a heartbeat now and then, and sooner when someone needs a fresher one."""

from functools import partial

import trio

from oceanfs.consensus.elections import Elections
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import Signed, sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import Message, NewHeartbeat, WantHeartbeats
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.ticks import next_tick_s
from oceanfs.voting.heartbeat import NO_NONCE, Heartbeat, Nonce
from oceanfs.voting.latest_heartbeats import LatestHeartbeats

INTERVAL_S = 5.0
RECHECK_S = 0.5
MIN_INTERVAL_S = 0.05
"""The least time between two heartbeats, however many devices ask for one."""


class Heartbeats:
    """Signs this device's heartbeats, and collects those of the other voters."""

    def __init__(self, identity: Identity, ledger: Ledger, peers: Peers, elections: Elections) -> None:
        self._identity, self._ledger, self._peers, self._elections = identity, ledger, peers, elections
        self.changed = Signal()
        self.heard, self.revision = LatestHeartbeats(), 0
        self.interval_s = INTERVAL_S
        self.wanted_ns = 0
        """This device, or one below it in the tree, needs heartbeats signed at this time or later."""
        ledger.listeners.append(lambda _: self.heard.count(ledger.holdings, self.now_ns()))

    @property
    def as_of_ns(self) -> int | None:
        """The latest time at which the tip is known to have been the newest version. It is None after a start."""
        elections, ledger = self._elections, self._ledger
        if ledger.roster.is_quorum(elections.voting_units) and elections.newest_possible == ledger.tip.number:
            self.heard.note(self.now_ns())
        return self.heard.as_of_ns

    def now_ns(self) -> int:
        return self._peers.time_ns(self._ledger.tip)

    def heartbeat(self, nonce: Nonce) -> Heartbeat:
        tip, elections, own_id = self._ledger.tip, self._elections, self._identity.id
        return Heartbeat(
            tip.volume, tip.generation, own_id, nonce, elections.newest_possible, elections.voting_units, self.now_ns()
        )

    def hear(self, heartbeat: Signed[Heartbeat], *, is_own: bool = False) -> None:
        """One that this device has just signed needs no check of its signature."""
        if self.heard.hear(heartbeat, self._ledger.holdings, self.now_ns(), is_own=is_own):
            self.revision += 1
            self.changed.fire()

    def configure(self, interval_s: float) -> None:
        self.interval_s = interval_s
        self.changed.fire()

    def want(self, since_ns: int) -> None:
        if (since_ns := min(since_ns, self.now_ns() + 10**9)) > self.wanted_ns:
            self.wanted_ns = since_ns
            self.changed.fire()

    async def refresh(self, since_ns: int) -> None:
        """Waits until `as_of_ns` reaches a time. This relies on the voters' clocks, whereas `VoterPoll` needs none."""
        while (self.as_of_ns or 0) < since_ns:
            self.want(since_ns)
            await (self.changed | self._ledger.changed).wait(trio.current_time() + RECHECK_S)

    async def run(self) -> None:
        signals = self.changed | self._ledger.changed | self._peers.changed
        while True:
            await signals.until(lambda: self._peers.by_id and self._elections.voting_units)
            heartbeat = self.heartbeat(NO_NONCE)
            self.hear(sign(self._identity, heartbeat), is_own=True)
            signed_s, interval_s = trio.current_time(), self.interval_s
            await signals.until(partial(self._is_outdated, heartbeat, interval_s), next_tick_s(interval_s))
            if trio.current_time() < signed_s + MIN_INTERVAL_S:
                await trio.sleep_until(signed_s + MIN_INTERVAL_S)

    def _is_outdated(self, heartbeat: Heartbeat, interval_s: float) -> bool:
        has_changed = heartbeat.units != self._elections.voting_units or interval_s != self.interval_s
        return has_changed or heartbeat.time_ns < self.wanted_ns


class HeartbeatProtocol(PeerProtocol):
    """Floods each voter's latest heartbeat, and passes a wish for fresher ones on toward the voters."""

    def __init__(self, peer: Peer, ledger: Ledger, peers: Peers, heartbeats: Heartbeats) -> None:
        self._peer, self._ledger, self._peers, self._heartbeats = peer, ledger, peers, heartbeats
        self.news_signals = heartbeats.changed | ledger.changed | peers.changed
        self._known_ns: dict[DeviceId, int] = {}
        self._sent_revision, self._asked_ns = -1, 0

    def handlers(self) -> Handlers:
        return {NewHeartbeat: self._take, WantHeartbeats: lambda message: self._heartbeats.want(message.since_ns)}

    def news(self) -> list[Message]:
        peer, heartbeats, heard, news = self._peer, self._heartbeats, self._heartbeats.heard, list[Message]()
        if self._sent_revision != heartbeats.revision and peer.tip >= min(self._ledger.tip.number, heard.newest):
            self._sent_revision = heartbeats.revision
            for voter, heartbeat in heard.latest.items():
                if self._known_ns.get(voter, -1) < heartbeat.body.time_ns:
                    self._known_ns[voter] = heartbeat.body.time_ns
                    news += [] if voter == peer.id or peer.had(heartbeat.id) else [NewHeartbeat(heartbeat)]
        if max(self._asked_ns, heard.proved_ns) < heartbeats.wanted_ns and self._peers.audience_of(peer).has_voter:
            self._asked_ns = heartbeats.wanted_ns
            news.append(WantHeartbeats(heartbeats.wanted_ns))
        return news

    def _take(self, message: NewHeartbeat) -> None:
        said = message.heartbeat.body
        if said.voter in self._ledger.roster:
            self._known_ns[said.voter] = max(said.time_ns, self._known_ns.get(said.voter, 0))
            self._heartbeats.hear(message.heartbeat)
