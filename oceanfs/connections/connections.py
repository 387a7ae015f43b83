"""Keeps this device connected: listens while there is a reason to, and calls whoever is missing."""

import math
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import trio

from oceanfs.connections.acceptor import Acceptor
from oceanfs.connections.dialler import Dialler, Dials
from oceanfs.connections.handler import ConnectionHandler
from oceanfs.connections.puncher import Puncher
from oceanfs.connections.relays import Relays
from oceanfs.history.relay_address import RelayAddress
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest
from oceanfs.ledger.departure_notices import DepartureNotices
from oceanfs.ledger.invitations import Invitations, OpenInvitation
from oceanfs.ledger.ledger import Ledger
from oceanfs.net.address import Address
from oceanfs.net.channel import Channel
from oceanfs.net.sockets import Disconnected, connect
from oceanfs.overlay.tree_driver import TreeDriver
from oceanfs.peers.peers import Peers
from oceanfs.peers.port import NetworkSettings, Port
from oceanfs.peers.way import ConnectionWay
from oceanfs.relay.line import take_call
from oceanfs.relay.protocol import CallId

INVITATION_RETRY_S = 0.5


class Connections:
    """Accepts and makes connections while the volume has another member, an open invitation or a notice to give."""

    def __init__(
        self,
        ledger: Ledger,
        departures: DepartureNotices,
        invitations: Invitations,
        peers: Peers,
        port: Port,
        tree: TreeDriver,
        handler: ConnectionHandler,
        relays: Relays,
        puncher: Puncher,
        make_dialler: Callable[[Dials, trio.Nursery], Dialler],
        outer: "Connections | None" = None,
    ) -> None:
        """`outer` belongs to the folder that this one is nested in, and has the same port."""
        self._ledger, self._departures, self._invitations, self._peers = ledger, departures, invitations, peers
        self._port, self._tree, self._handler, self._make_dialler = port, tree, handler, make_dialler
        self._relays, self._puncher = relays, puncher
        self._signals = ledger.changed | port.changed

        self.acceptor: Acceptor = outer.acceptor if outer else Acceptor(handler.endpoint, port, handler.strangers)
        self._running: list[Connections] = outer._running if outer else []
        """Those of every folder that uses the port."""
        self._scope: trio.CancelScope | None = None

    async def configure(self, network: NetworkSettings) -> None:
        """Applies new settings to every folder that uses the port, once the old connections have ended.

        If the new port cannot be had, the old settings stay.
        """
        if network == self._port.network:
            return
        previous, self._port.network = self._port.network, NetworkSettings(network.listen, offline=True)
        with trio.CancelScope(shield=True):
            async with trio.open_nursery() as nursery:
                for each in self._running:
                    nursery.start_soon(each._hang_up)
            await self.acceptor.until_idle()
        self._port.close()
        self._port.network, folders = network, dict.fromkeys((self, *self._running))
        try:
            if any(each._is_wanted() for each in folders):
                self._port.open()
        except BaseException:
            self._port.network = previous
            raise
        finally:
            for each in folders:
                each._peers.is_leaving = False
                each._peers.set_connecting(each._is_wanted())  # a read may come before `run` has woken
            self._port.changed.fire()

    async def _hang_up(self) -> None:
        if self._scope is not None:
            await self._tree.leave()
        if self._scope is not None:
            self._scope.cancel()
            await self._peers.changed.until(lambda: self._scope is None)

    async def run(self) -> None:
        self._running.append(self)
        try:
            while True:
                await self._signals.until(self._is_wanted)
                if self._is_wanted():
                    await self._connect_while_wanted()
        finally:
            self._running.remove(self)

    async def _connect_while_wanted(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                self._scope = nursery.cancel_scope
                with self.acceptor.serving(self._ledger.tip.volume, partial(self._answer_at_port, nursery)):
                    self._peers.set_connecting(True)
                    dialler = self._make_dialler(self, nursery)
                    nursery.start_soon(dialler.run)
                    nursery.start_soon(self._follow_network, dialler)
                    nursery.start_soon(self._follow_relays, dialler)
                    nursery.start_soon(self._relays.run, lambda *call: nursery.start_soon(self._answer_by_relay, *call))
                    nursery.start_soon(self._puncher.run, partial(self._answer_punched, nursery))
                    await self._call_newcomers(nursery)
                nursery.cancel_scope.cancel()
        finally:
            self._scope = None
            self._peers.set_connecting(False)

    def _is_wanted(self) -> bool:
        departures = self._departures
        if self._port.network.offline:
            return False
        if departures.own_notice is not None:
            return departures.is_unannounced
        has_company = len(self._ledger.roster.members) > 1 or bool(self._invitations.open())
        return has_company or departures.has_recent_notice()

    async def dial_port(self, address: Address, on_member: Callable[[], None]) -> None:
        if self._port.network.allows(address):
            try:
                plain = await connect(address)
            except Disconnected:
                return
            await self._handler.serve(plain, ConnectionWay(is_outgoing=True, address=address), on_member)

    async def dial_by_relay(self, device: DeviceId, on_member: Callable[[], None]) -> None:
        if (made := await self._relays.call(device)) is not None:
            plain, relay = made
            await self._handler.serve(plain, ConnectionWay(is_outgoing=True, relay=relay), on_member)

    async def dial_by_punch(self, device: DeviceId, on_member: Callable[[], None]) -> None:
        if (plain := await self._puncher.call(device)) is not None:
            await self._handler.serve(plain, ConnectionWay(is_outgoing=True, is_punched=True), on_member)

    async def _follow_network(self, dialler: Dialler) -> None:
        """Starts afresh on another network. TCP cannot tell whether a carried connection is whole, so those end too."""
        changes = self._port.network_changes
        while True:
            await changes.changed.until_changed(lambda: changes.count, changes.count)
            for peer in self._peers.all():
                if peer.way.is_carried:
                    peer.scope.cancel()
            self._relays.reconnect()
            dialler.start_over(has_moved=True)

    async def _follow_relays(self, dialler: Dialler) -> None:
        while True:
            await self._relays.changed.until_changed(lambda: self._relays.openings, self._relays.openings)
            dialler.start_over(has_moved=False)

    def _answer_at_port(self, nursery: trio.Nursery, channel: Channel) -> None:
        nursery.start_soon(self._serve_caller, channel, ConnectionWay(is_outgoing=False), channel.stream.remote_host)

    async def _answer_by_relay(self, relay: RelayAddress, call: CallId) -> None:
        strangers = self._handler.strangers
        if not strangers.has_half_from(str(relay)):
            with strangers.counting(str(relay)) as on_member, suppress(Disconnected):
                await strangers.pace_handshake()
                plain, way = await take_call(relay, call), ConnectionWay(is_outgoing=False, relay=relay)
                await self._handler.serve(plain, way, on_member)

    def _answer_punched(self, nursery: trio.Nursery, plain: socket.socket) -> None:
        nursery.start_soon(self._serve_caller, plain, ConnectionWay(is_outgoing=False, is_punched=True), "")

    async def _serve_caller(self, call: socket.socket | Channel, way: ConnectionWay, host: str) -> None:
        with self._handler.strangers.counting(host) as on_member:
            await self._handler.serve(call, way, on_member)

    async def _call_newcomers(self, nursery: trio.Nursery) -> None:
        def situation() -> object:
            return self._is_wanted(), self._invitations.open()

        started: set[Digest] = set()
        while self._is_wanted():
            invitations = self._invitations.open()
            for invitation in invitations:
                if invitation.id not in started:
                    started.add(invitation.id)
                    nursery.start_soon(self._call_newcomer, invitation)
            expiry_s = min((each.expires_s - time.time() for each in invitations), default=math.inf)
            due_s = trio.current_time() + max(expiry_s, 0.1)
            await self._signals.until_changed(situation, (True, invitations), due_s)

    async def _call_newcomer(self, invitation: OpenInvitation) -> None:
        while invitation.dial is not None and invitation in self._invitations.open():
            await self.dial_port(invitation.dial, lambda: None)
            await trio.sleep(INVITATION_RETRY_S)
