"""Keeps this device connected: listens while there is a reason to, and calls whoever is missing."""

import math
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import trio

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
from oceanfs.net.sockets import Disconnected, accept, connect
from oceanfs.overlay.tree_driver import TreeDriver
from oceanfs.peers.peers import Peers
from oceanfs.peers.port import NetworkSettings, Port
from oceanfs.peers.way import ConnectionWay
from oceanfs.relay.line import take_call
from oceanfs.relay.protocol import CallId

MAX_STRANGERS = 64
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
    ) -> None:
        self._ledger, self._departures, self._invitations, self._peers = ledger, departures, invitations, peers
        self._port, self._tree, self._handler, self._make_dialler = port, tree, handler, make_dialler
        self._relays, self._puncher = relays, puncher
        self._signals = ledger.changed | port.changed

        self._scope: trio.CancelScope | None = None
        self._strangers: dict[trio.CancelScope, str] = {}
        """The callers not yet known to be members, oldest first, with the host of each."""

    async def configure(self, network: NetworkSettings) -> None:
        """Applies new settings once the old connections have ended. If the new port cannot be had, the old stay."""
        if network == self._port.network:
            return
        previous, self._port.network = self._port.network, NetworkSettings(network.listen, offline=True)
        with trio.CancelScope(shield=True):
            if self._scope is not None:
                await self._tree.leave()
            if self._scope is not None:
                self._scope.cancel()
                await self._signals.until(lambda: self._scope is None)
        self._port.close()
        self._port.network, self._peers.is_leaving = network, False
        try:
            if self._is_wanted():
                self._port.open()
        except BaseException:
            self._port.network = previous
            raise
        finally:
            self._peers.set_connecting(self._is_wanted())  # a read may come before `run` has woken
            self._port.changed.fire()

    async def run(self) -> None:
        while True:
            await self._signals.until(self._is_wanted)
            self._port.open()
            try:
                async with trio.open_nursery() as nursery:
                    self._scope = nursery.cancel_scope
                    self._peers.set_connecting(True)
                    dialler = self._make_dialler(self, nursery)
                    nursery.start_soon(dialler.run)
                    nursery.start_soon(self._follow_network, dialler)
                    nursery.start_soon(self._follow_relays, dialler)
                    nursery.start_soon(self._relays.run, partial(self._answer_by_relay, nursery))
                    nursery.start_soon(self._puncher.run, partial(self._answer_punched, nursery))
                    nursery.start_soon(self._answer, nursery)
                    await self._call_newcomers(nursery)
                    nursery.cancel_scope.cancel()
            finally:
                self._scope = None
                self._peers.set_connecting(False)
                self._port.close()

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

    async def _answer(self, nursery: trio.Nursery) -> None:
        assert self._port.listener is not None
        while True:
            await self._handler.strangers.pace_handshake()
            plain = await accept(self._port.listener)
            try:
                host = plain.getpeername()[0]
            except OSError:
                plain.close()
            else:
                nursery.start_soon(self._serve_caller, plain, ConnectionWay(is_outgoing=False), self._admit(host))

    def _answer_by_relay(self, nursery: trio.Nursery, relay: RelayAddress, call: CallId) -> None:
        async def answer(scope: trio.CancelScope) -> None:
            try:
                with scope, suppress(Disconnected):
                    await self._handler.strangers.pace_handshake()
                    plain, way = await take_call(relay, call), ConnectionWay(is_outgoing=False, relay=relay)
                    await self._handler.serve(plain, way, partial(self._strangers.pop, scope, None))
            finally:
                self._strangers.pop(scope, None)

        if sum(host == str(relay) for host in self._strangers.values()) < MAX_STRANGERS // 2:
            nursery.start_soon(answer, self._admit(str(relay)))

    def _answer_punched(self, nursery: trio.Nursery, plain: socket.socket) -> None:
        way = ConnectionWay(is_outgoing=False, is_punched=True)
        nursery.start_soon(self._serve_caller, plain, way, self._admit(""))

    def _admit(self, host: str) -> trio.CancelScope:
        """Counts a caller among the strangers, and returns the scope by which it may be dropped."""
        if len(self._strangers) >= MAX_STRANGERS:
            self._drop_a_stranger()
        self._strangers[scope := trio.CancelScope()] = host
        return scope

    def _drop_a_stranger(self) -> None:
        """Drops the oldest stranger from the busiest host, so that idle connections cannot keep a member out."""
        ((host, _),) = Counter(self._strangers.values()).most_common(1)
        scope = next(scope for scope, each in self._strangers.items() if each == host)
        del self._strangers[scope]
        scope.cancel()

    async def _serve_caller(self, plain: socket.socket, way: ConnectionWay, scope: trio.CancelScope) -> None:
        no_longer_stranger = partial(self._strangers.pop, scope, None)
        try:
            with scope:
                await self._handler.serve(plain, way, no_longer_stranger)
        finally:
            no_longer_stranger()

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
