"""Drives this device's place in the dissemination tree."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache, partial
from typing import get_args

import trio

from oceanfs.dissemination.chooser import TreePlace
from oceanfs.dissemination.lease import PushBudget
from oceanfs.dissemination.messages import TreeMessage
from oceanfs.dissemination.tree import TreeNode
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.address import Address
from oceanfs.net.sockets import Disconnected
from oceanfs.overlay.declared_addresses import ANYWHERE, groups_of
from oceanfs.peers.addresses import AddressBook
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.protocol import Handlers, PeerProtocol
from oceanfs.runtime.signal import Signal

log = logging.getLogger(__name__)

PUSH_BYTES_PER_S = 8 << 20
FAREWELL_S = 0.5
SAME_HOST_S, SAME_NETWORK_S, FAR_S = 0.001, 0.002, 0.1
LAZY_COST_S = 0.05
"""A lazy parent counts as this much further away, since it must fetch what its children ask for."""


class TreeDriver:
    """Gives this device's `TreeNode` its messages, connections and clock, and sends what it answers."""

    def __init__(self, own_id: DeviceId, ledger: Ledger, peers: Peers, addresses: AddressBook) -> None:
        self._own_id, self._ledger, self._peers, self._addresses = own_id, ledger, peers, addresses
        self.changed = Signal()
        self.node, self.push_budget = TreeNode(own_id, self), PushBudget(PUSH_BYTES_PER_S)
        self.revision = 0
        """Grows whenever the parent, the children or the members to call change."""

        self._links: dict[DeviceId, Peer] = {}
        self._shape: object = None
        self._has_news = False

    def places(self) -> Mapping[DeviceId, TreePlace]:
        """Returns each other member's place in the tree. A voter whose place is unknown is taken to have room."""
        roster, links = self._ledger.holdings.roster, self._peers.link_map.links
        places = {voter.id: TreePlace(None, 0, has_room=True) for voter in roster.voters}
        places |= {device: each.body.place for device, each in links.items() if device in roster}
        places.pop(self._own_id, None)
        return places

    def guess_s(self, device: DeviceId) -> float:
        own, theirs = self._addresses.of(self._own_id), self._addresses.of(device)
        guess_s = min((distance_s(here, there) for here in own or [Address("", 0)] for there in theirs), default=FAR_S)
        return guess_s + LAZY_COST_S * (device in self._ledger.roster and self._ledger.roster[device].lazy)

    def hear(self, peer: Peer, message: TreeMessage) -> None:
        self._note_links()
        if self._links.get(peer.id) is peer:
            self.node.hear(peer.id, message, trio.current_time())
            self.wake()

    def note_unreachable(self, device: DeviceId) -> None:
        if device in self.node.calls:
            self.node.disconnected(device, trio.current_time())
            self.wake()

    def distrust(self, device: DeviceId, cause: str) -> None:
        if device == self.node.parent:
            log.warning("leaving parent %s, because %s", self._ledger.roster.name_of(device), cause)
        self.node.distrust(device, trio.current_time())
        self.wake()

    def wake(self) -> None:
        """Has the node act soon. Call this after changing its terms."""
        self._has_news = True
        self.changed.fire()

    async def leave(self) -> None:
        """Says goodbye to parent and children, and stays out of the tree until `peers.is_leaving` is cleared."""
        self._peers.is_leaving = True
        with trio.move_on_after(FAREWELL_S):
            for device, message in self.node.leave(trio.current_time()):
                with suppress(Disconnected, KeyError):
                    await self._links[device].channel.send(message)
        self._publish()

    async def run(self) -> None:
        signals = self.changed | self._ledger.changed | self._peers.changed
        while True:
            self._note_links()
            self._has_news, wake_s, roster = False, math.inf, self._ledger.holdings.roster
            self.node.is_voter = bool(roster.units_of([self._own_id]))
            if self._peers.is_connecting and not self._peers.is_leaving:
                messages, wake_s = self.node.advance(trio.current_time())
                for device, message in messages:
                    if device in self._links:
                        self._links[device].post(message)
            self._publish()
            if not self._has_news:
                await signals.until_changed(self._situation, self._situation(), wake_s)

    def _situation(self) -> object:
        peers = self._peers
        return (peers.revision, peers.is_connecting, self._ledger.holdings.roster.id, peers.is_leaving, self._has_news)

    def _note_links(self) -> None:
        """Tells the node of connections made and lost. A lease ends with its connection, even if that is replaced."""
        for device, peer in list(self._links.items()):
            if peer not in self._peers.all():
                del self._links[device]
                self.node.disconnected(device, trio.current_time())
        for device, peer in self._peers.by_id.items():
            if device not in self._links:
                self._links[device] = peer
                self.node.connected(device)

    def _publish(self) -> None:
        node = self.node
        if self._shape != (shape := (node.place, node.wanted, set(node.children), set(self._links.values()))):
            self._shape, self._peers.place, self.revision = shape, node.place, self.revision + 1
            for device, peer in self._links.items():
                peer.is_parent, peer.is_child = device == node.parent, device in node.children
                peer.is_listed |= peer.is_parent or peer.is_child
            self.changed.fire()
            self._peers.changed.fire()


class TreeProtocol(PeerProtocol):
    """Carries the messages with which two members make and end a lease."""

    def __init__(self, peer: Peer, tree: TreeDriver) -> None:
        self._peer, self._tree = peer, tree

    def handlers(self) -> Handlers:
        return dict.fromkeys(get_args(TreeMessage), partial(self._tree.hear, self._peer))

    def note_violation(self) -> None:
        self._tree.distrust(self._peer.id, "it sent what cannot be true")


@lru_cache(maxsize=4096)
def distance_s(here: Address, there: Address) -> float:
    if there.is_loopback or here.host == there.host:
        return SAME_HOST_S
    return SAME_NETWORK_S if groups_of(here)[0] == groups_of(there)[0] != ANYWHERE else FAR_S
