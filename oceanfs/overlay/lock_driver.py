"""Drives this device's `LockNode`. Its messages are sealed with the volume's key, and routed over the connections."""

import logging
import math
import secrets
from dataclasses import replace
from typing import Protocol

import trio

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.roster import MAX_MEMBERS
from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.secret import VolumeSecret
from oceanfs.ledger.ledger import Ledger
from oceanfs.locking.messages import Answer, Ask, Intent, LockMessage
from oceanfs.locking.node import LockNode, LockRequest, Outgoing
from oceanfs.locking.ranges import Region
from oceanfs.net.messages import RoutedLock
from oceanfs.overlay.lock_reach import LockReach
from oceanfs.peers.peers import Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal

log = logging.getLogger(__name__)


class LockHolder(Protocol):
    """The side of a device that has the programs and their locks."""

    def held(self, region: Region) -> Region | None:
        """Finds a lock held here that conflicts with another device's."""

    async def until_closes_are_known(self) -> None:
        """Returns once the locks of the files that programs have already closed are released."""

    async def hand_over(self, region: Region) -> Vector:
        """Publishes what was written here under locks on this file, and returns a state that includes it."""

    def written_under(self, region: Region) -> tuple[int, ...]:
        """Returns the inodes that are known to have been written under locks on this file."""

    def note_written_under(self, region: Region, inos: tuple[int, ...]) -> None:
        """Is told of such inodes by another device."""


class LockRelay(PeerProtocol):
    """Passes on other members' messages about locks, which is all that a storage device does."""

    def __init__(self, peers: Peers) -> None:
        self._peers = peers

    def handlers(self) -> Handlers:
        return {RoutedLock: self._take}

    def _take(self, message: RoutedLock) -> None:
        if 0 < message.hops <= MAX_MEMBERS:
            self._peers.route(message.to, replace(message, hops=message.hops - 1))


class LockDriver(LockRelay):
    """Runs the node. It keeps nothing for a peer, so one object serves every connection."""

    def __init__(
        self, own_id: DeviceId, ledger: Ledger, peers: Peers, secret: VolumeSecret, holder: LockHolder
    ) -> None:
        super().__init__(peers)
        self._own_id, self._ledger, self._secret, self._holder = own_id, ledger, secret, holder
        self.node = LockNode(own_id, secrets.randbits(62), holder.held)
        self._reach = LockReach(own_id, ledger, peers, self.node)
        self.changed = Signal()
        """Fires after each step, which may have changed what stands in the way of any request."""
        self._stirred, self._wake_s = Signal(), math.inf
        self._may_refuse = False
        """Whether the next step would refuse an ask for good."""
        self._handovers: dict[tuple[DeviceId, int], Outgoing] = {}
        """The answers that wait for this device's writes to be published, by their request."""

    def is_free(self, region: Region) -> bool:
        """Whether the other devices allow a lock at once: it is promised, and nobody is ahead of it."""
        self._reach.follow()
        return self.node.is_idle and self.node.is_promised(region) and not self.node.unseen(region).counters

    def begin(self, request: LockRequest) -> None:
        self._reach.follow()
        self.node.begin(request)
        self.step()

    def step(self) -> None:
        """Advances the node, and sends what it has to say."""
        outgoing, wake_s = self.node.advance(trio.current_time())
        for each in outgoing:
            body = each.message.body
            if each.hands_over is None or not isinstance(body, Answer):
                self._send(each.to, each.message)
            else:
                self._handovers[each.to, body.stamp] = each
        if (wake_s := min(wake_s, self._reach.next_check_s())) < self._wake_s:
            self._wake_s = wake_s
            self._stirred.fire()
        self.changed.fire()

    async def run(self) -> None:
        signals, reach = self._stirred | self._reach.changed, self._reach
        while True:
            await signals.until_changed(
                lambda: (self._wake_s, reach.is_outdated()), (self._wake_s, False), self._wake_s
            )
            if reach.is_outdated() or trio.current_time() >= self._wake_s:
                if self._may_refuse:
                    self._may_refuse = False
                    await self._holder.until_closes_are_known()
                reach.follow()
                reach.check_links()
                self._wake_s = math.inf
                self.step()

    async def hand_over(self) -> None:
        while True:
            await self.changed.until(lambda: self._handovers)
            request, outgoing = next(iter(self._handovers.items()))
            answer = outgoing.message.body
            assert outgoing.hands_over is not None and isinstance(answer, Answer)
            writes = await self._holder.hand_over(outgoing.hands_over)
            if self._handovers[request].message.body == answer:  # Otherwise a newer ask needs newer writes.
                del self._handovers[request]
                answer = replace(answer, writes=writes, written_files=self._holder.written_under(outgoing.hands_over))
                self._send(outgoing.to, replace(outgoing.message, body=answer))

    def _take(self, message: RoutedLock) -> None:
        if message.to != self._own_id:
            return super()._take(message)
        try:
            said = decode(LockMessage, self._secret.reveal_key(message.sealed, _label(message.sender, message.to)))
        except Malformed as error:  # The sender may have a newer key. It is not the neighbour's fault, so that stays.
            return log.debug("a message about locks was dropped: %s", error)
        self._reach.note_heard(message.sender)
        if isinstance(answer := said.body, Answer) and (region := self.node.region_of(answer.stamp)) is not None:
            self._holder.note_written_under(region, answer.written_files)
        self.node.hear(message.sender, said, trio.current_time())
        if isinstance(ask := said.body, Ask) and ask.intent is Intent.TRY and self._holder.held(ask.region):
            self._may_refuse = True
        self._wake_s = -math.inf
        return self._stirred.fire()

    def _send(self, to: DeviceId, message: LockMessage) -> None:
        if isinstance(message.body, Ask):
            self._reach.note_asked(to)
        sealed = self._secret.hide_key(encode(message), _label(self._own_id, to))
        self._peers.route(to, RoutedLock(to, len(self._ledger.roster.members), self._own_id, sealed))


def _label(sender: DeviceId, receiver: DeviceId) -> bytes:
    return b"locks" + sender + receiver
