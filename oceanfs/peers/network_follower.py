"""Keeps up with this machine's place in the network: tells the members, and drops the connections that it broke."""

import logging

import trio

from oceanfs.dissemination.link_map import MAX_PUBLIC_ADDRESSES
from oceanfs.net.messages import Probe
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.port import Port

log = logging.getLogger(__name__)

ANSWER_S, ANSWER_ROUND_TRIPS = 1.0, 4
"""After a change, the other machine has this long, and this many round trips more, to acknowledge anything."""


class NetworkFollower:
    """Runs while the port is open beyond loopback, since nothing that happens to a network can affect any other."""

    def __init__(self, port: Port, peers: Peers) -> None:
        self._port, self._peers, self._changes = port, peers, port.network_changes

    async def run(self) -> None:
        port = self._port
        while True:
            await port.changed.until(lambda: port.is_exposed)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._declare_addresses)
                nursery.start_soon(self._check_connections, nursery)
                await port.changed.until(lambda: not port.is_exposed)
                nursery.cancel_scope.cancel()
            self._peers.public_addresses = ()

    async def _declare_addresses(self) -> None:
        port, peers = self._port, self._peers
        while True:
            public = [str(each) for each in port.addresses() if each.is_public]
            peers.public_addresses = tuple(public[:MAX_PUBLIC_ADDRESSES])
            peers.changed.fire()
            await (port.changed | self._changes.changed).wait()

    async def _check_connections(self, nursery: trio.Nursery) -> None:
        while True:
            await self._changes.changed.wait()
            for peer in self._peers.all():
                nursery.start_soon(self._drop_if_dead, peer)

    async def _drop_if_dead(self, peer: Peer) -> None:
        """Goes by TCP, since a machine acknowledges a probe even while its daemon is too busy to answer."""
        stream = peer.channel.stream
        wait_s = ANSWER_S + ANSWER_ROUND_TRIPS * stream.health().round_trip_s
        peer.post(Probe())
        await trio.sleep(wait_s)
        if (health := stream.health()).is_resending and health.unacknowledged_s >= wait_s:
            log.debug("a connection did not survive the change of network")
            peer.scope.cancel()
