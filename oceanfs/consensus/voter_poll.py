"""Asks the voters for heartbeats, and passes on others' questions and the answers."""

import math
import os
from collections.abc import Collection
from dataclasses import replace

import trio

from oceanfs.consensus.heartbeats import Heartbeats
from oceanfs.history.roster import MAX_MEMBERS, Member
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import sign
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.messages import HeartbeatReply, HeartbeatRequest
from oceanfs.peers.peers import Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal
from oceanfs.voting.heartbeat import Heartbeat, Nonce, up_to_date_units

MAX_HOPS = MAX_MEMBERS
ASK_AGAIN_S = 0.5
PROBE_S = 20
"""This is longer than it takes to drop a connection that has gone silent."""


class VoterPoll(PeerProtocol):
    """Asks the voters directly whether this device is up to date. It keeps nothing for a peer, so all share it."""

    def __init__(self, identity: Identity, ledger: Ledger, peers: Peers, heartbeats: Heartbeats) -> None:
        self._identity, self._ledger, self._peers, self._heartbeats = identity, ledger, peers, heartbeats
        self._answered = Signal()
        self._signals = self._answered | ledger.changed | peers.changed
        self._answers: dict[Nonce, dict[DeviceId, Heartbeat]] = {}

    async def catch_up(self) -> None:
        """Returns once this device has every version that had committed when it was called."""
        nonce, own_id, asked_s = Nonce(os.urandom(16)), self._identity.id, dict[DeviceId, float]()
        answers = self._answers[nonce] = {}
        started_ns = self._heartbeats.now_ns()
        try:
            while True:
                holdings, now_s = self._ledger.holdings, trio.current_time()
                # An answer is kept while it counts, or will once this device has caught up with it.
                voters = [each for each in holdings.roster.voters if not self._is_good(answers.get(each.id), each)]
                if any(voter.id == own_id for voter in voters):
                    answers[own_id] = self._heartbeats.heartbeat(nonce)
                if holdings.roster.is_quorum(up_to_date_units(answers.values(), holdings)):
                    self._heartbeats.heard.note(started_ns)
                    return
                near = [voter.id for voter in voters if voter.id in self._peers.routes]
                for voter in (each for each in near if now_s - asked_s.get(each, -math.inf) >= ASK_AGAIN_S):
                    asked_s[voter] = now_s
                    self._peers.route(voter, HeartbeatRequest(voter, MAX_HOPS, own_id, nonce))
                await self._signals.wait(now_s + ASK_AGAIN_S if near else math.inf)
        finally:
            del self._answers[nonce]

    async def probe(self, devices: Collection[DeviceId]) -> None:
        """Waits until each device has answered or is out of reach. One that has frozen seems connected for a while."""
        nonce = Nonce(os.urandom(16))
        answers = self._answers[nonce] = {}

        def silent() -> list[DeviceId]:
            return [each for each in devices if each in self._peers.routes and each not in answers]

        try:
            with trio.move_on_after(PROBE_S):
                while silent():
                    for device in silent():
                        self._peers.route(device, HeartbeatRequest(device, MAX_HOPS, self._identity.id, nonce))
                    with trio.move_on_after(ASK_AGAIN_S):
                        await self._signals.until(lambda: not silent())
        finally:
            del self._answers[nonce]

    def handlers(self) -> Handlers:
        return {HeartbeatRequest: self._take, HeartbeatReply: self._take}

    def _take(self, message: HeartbeatRequest | HeartbeatReply) -> None:
        if message.to != self._identity.id:
            if 0 < message.hops <= MAX_HOPS:
                self._pass_on(replace(message, hops=message.hops - 1))
        elif isinstance(message, HeartbeatRequest):
            heartbeat = sign(self._identity, self._heartbeats.heartbeat(message.nonce))
            self._pass_on(HeartbeatReply(message.asker, MAX_HOPS, heartbeat))
        elif (answers := self._answers.get((said := message.heartbeat.body).nonce)) is not None:
            is_ours = said.volume == self._ledger.tip.volume and said.voter in self._ledger.roster
            if is_ours and message.heartbeat.is_authentic():
                answers[said.voter] = said
                self._answered.fire()

    def _pass_on(self, message: HeartbeatRequest | HeartbeatReply) -> None:
        self._peers.route(message.to, message)
        if isinstance(message, HeartbeatReply) and message.to in self._peers.routes:
            peer = self._peers.by_id[self._peers.routes[message.to]]
            peer.promised_version = max(peer.promised_version, message.heartbeat.body.newest)
            if peer.tip < peer.promised_version:
                self._peers.changed.fire()

    def _is_good(self, answer: Heartbeat | None, voter: Member) -> bool:
        return answer is not None and voter.units <= answer.units and answer.generation == self._ledger.tip.generation
