"""Asks the voters for heartbeats, and passes on others' questions and the answers."""

import math
import os
from dataclasses import replace

import trio

from oceanfs.history.roster import MAX_MEMBERS
from oceanfs.keys.identity import DeviceId, Identity
from oceanfs.keys.signed import sign
from oceanfs.net.messages import Answer, Ask
from oceanfs.replica.elections import Elections
from oceanfs.replica.ledger import Ledger
from oceanfs.replica.peers import Peers
from oceanfs.replica.tasks import Signal
from oceanfs.voting.heartbeat import Heartbeat, Nonce, newest_possible

MAX_HOPS = MAX_MEMBERS
ASK_AGAIN_S = 0.5


class Freshness:
    def __init__(self, identity: Identity, ledger: Ledger, peers: Peers, elections: Elections, signal: Signal) -> None:
        self._identity, self._ledger, self._peers = identity, ledger, peers
        self._elections, self._signal = elections, signal
        self._answers: dict[Nonce, dict[DeviceId, Heartbeat]] = {}
        self._answered = Signal()

    async def catch_up(self) -> None:
        """Returns once this device has every version that had committed when it was called."""
        nonce, ledger = Nonce(os.urandom(16)), self._ledger
        answers = self._answers[nonce] = {self._identity.id: self._heartbeat(nonce)}
        try:
            while True:
                roster = ledger.roster
                newest = await self._gather(nonce, answers)
                while ledger.tip.number < newest:
                    await self._signal.wait()
                if ledger.roster is roster:  # otherwise that was a majority of an outdated roster
                    return
        finally:
            del self._answers[nonce]

    def take(self, message: Ask | Answer) -> None:
        if message.to != self._identity.id:
            if 0 < message.hops <= MAX_HOPS:
                self._peers.route(message.to, replace(message, hops=message.hops - 1))
        elif isinstance(message, Ask):
            heartbeat = sign(self._identity, self._heartbeat(message.nonce))
            self._peers.route(message.asker, Answer(message.asker, MAX_HOPS, heartbeat))
        elif (answers := self._answers.get((said := message.heartbeat.body).nonce)) is not None:
            is_ours = said.volume == self._ledger.tip.volume and said.voter in self._ledger.roster
            if is_ours and message.heartbeat.is_authentic():
                answers[said.voter] = said
                self._answered.fire()

    async def _gather(self, nonce: Nonce, answers: dict[DeviceId, Heartbeat]) -> int:
        asked_s: dict[DeviceId, float] = {}
        while (newest := newest_possible(answers.values(), self._ledger.tip)) is None:
            now_s, is_waiting = trio.current_time(), False
            for voter in self._ledger.roster.voters:
                if voter.id not in answers and voter.id in self._peers.routes:
                    is_waiting = True
                    if now_s - asked_s.get(voter.id, -math.inf) >= ASK_AGAIN_S:
                        asked_s[voter.id] = now_s
                        self._peers.route(voter.id, Ask(voter.id, MAX_HOPS, self._identity.id, nonce))
            await (self._answered.wait(now_s + ASK_AGAIN_S) if is_waiting else self._signal.wait())
        return newest

    def _heartbeat(self, nonce: Nonce) -> Heartbeat:
        return Heartbeat(self._ledger.tip.volume, self._identity.id, nonce, self._elections.newest_possible)
