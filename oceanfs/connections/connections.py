"""Keeps this device connected: listens while there is a reason to, and calls whoever is missing."""

import socket
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import trio

from oceanfs.connections.calling import Calling
from oceanfs.connections.greeting import Greeter
from oceanfs.keys.identity import Identity
from oceanfs.keys.signed import Digest
from oceanfs.ledger.invitations import Invitations, OpenInvitation
from oceanfs.net.address import Address
from oceanfs.net.sockets import Disconnected, accept, connect
from oceanfs.parts import Replication
from oceanfs.peers.port import open_port

MAX_STRANGERS = 64
INVITATION_RETRY_S = 0.5


@dataclass(frozen=True, slots=True)
class Network:
    listen: Address | None = None
    offline: bool = False

    def allows(self, address: Address) -> bool:
        """A device that listens on loopback sends nothing anywhere else."""
        return address.is_loopback or self.listen is None or not self.listen.is_loopback


class Connections:
    def __init__(self, identity: Identity, parts: Replication, invitations: Invitations) -> None:
        self._own_id, self._parts, self._invitations = identity.id, parts, invitations
        self.greeter = Greeter(identity, parts)
        self.network = Network(offline=True)
        self._listener: socket.socket | None = None
        self._scope: trio.CancelScope | None = None
        self._strangers: dict[trio.CancelScope, str] = {}
        """Callers not yet known to be members, oldest first, and where each is from."""

    async def configure(self, network: Network) -> None:
        """Returns once the old connections have ended. Changes nothing if the new port cannot be had."""
        if network == self.network:
            return
        previous, self.network = self.network, Network(network.listen, offline=True)
        with trio.CancelScope(shield=True):
            if self._scope is not None:
                await self._parts.tree.leave()
            if self._scope is not None:
                self._scope.cancel()
                await self._parts.signal.until(lambda: self._scope is None)
        self._close_port()
        self.network, self._parts.tree.is_leaving = network, False
        try:
            if self._is_wanted():
                self.open_port()
        except BaseException:
            self.network = previous
            raise
        finally:
            self._parts.peers.expect(self._is_wanted())  # a read may come before `run` has woken
            self._parts.signal.fire()

    def open_port(self) -> Address:
        if self._listener is None or self.greeter.listening is None:
            self._listener, self.greeter.listening = open_port(self.network.listen, self._parts.store)
        return self.greeter.listening

    async def run(self) -> None:
        while True:
            await self._parts.signal.until(self._is_wanted)
            self.open_port()
            try:
                async with trio.open_nursery() as nursery:
                    self._scope = nursery.cancel_scope
                    self._parts.peers.expect(True)
                    nursery.start_soon(Calling(self._own_id, self._parts, self._dial, nursery).run)
                    nursery.start_soon(self._answer, nursery)
                    await self._call_newcomers(nursery)
                    nursery.cancel_scope.cancel()
            finally:
                self._scope = None
                self._parts.peers.expect(False)
                self._close_port()
                self._parts.signal.fire()

    def _is_wanted(self) -> bool:
        dismissal = self._parts.dismissal
        if self.network.offline:
            return False
        if dismissal.motion is not None:
            return dismissal.is_unannounced
        has_company = len(self._parts.ledger.roster.members) > 1 or bool(self._invitations.open())
        return has_company or dismissal.has_recent_notice()

    def _close_port(self) -> None:
        if self._listener is not None:
            self._listener.close()
        self._listener = self.greeter.listening = None

    async def _answer(self, nursery: trio.Nursery) -> None:
        assert self._listener is not None
        while True:
            await self.greeter.strangers.pace_handshake()
            plain = await accept(self._listener)
            if len(self._strangers) >= MAX_STRANGERS:
                self._drop_a_stranger()
            try:
                host = plain.getpeername()[0]
            except OSError:
                plain.close()
            else:
                self._strangers[scope := trio.CancelScope()] = host
                nursery.start_soon(self._serve_caller, plain, scope)

    def _drop_a_stranger(self) -> None:
        """The oldest from the busiest host, so that idle connections cannot keep a member out."""
        ((host, _),) = Counter(self._strangers.values()).most_common(1)
        scope = next(scope for scope, each in self._strangers.items() if each == host)
        del self._strangers[scope]
        scope.cancel()

    async def _serve_caller(self, plain: socket.socket, scope: trio.CancelScope) -> None:
        def no_longer_stranger() -> None:
            self._strangers.pop(scope, None)

        try:
            with scope:
                await self.greeter.serve(plain, None, no_longer_stranger)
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
            expiry_s = min((each.expires_s - time.time() for each in invitations), default=None)
            due_s = None if expiry_s is None else trio.current_time() + max(expiry_s, 0.1)
            await self._parts.signal.until_changed(situation, (True, invitations), due_s)

    async def _call_newcomer(self, invitation: OpenInvitation) -> None:
        while invitation.dial is not None and invitation in self._invitations.open():
            await self._dial(invitation.dial, lambda: None)
            await trio.sleep(INVITATION_RETRY_S)

    async def _dial(self, address: Address, on_member: Callable[[], None]) -> None:
        if self.network.allows(address):
            try:
                plain = await connect(address)
            except Disconnected:
                return
            await self.greeter.serve(plain, address, on_member)
