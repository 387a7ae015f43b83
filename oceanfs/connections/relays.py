"""Keeps a line to each relay that this device uses, and calls members through them."""

import logging
import random
import socket
from collections.abc import Callable
from contextlib import suppress

import trio

from oceanfs.history.relay_address import RelayAddress
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.ledger.relay_choice import RelayChoice
from oceanfs.net.address import Address
from oceanfs.net.sockets import Disconnected
from oceanfs.peers.peers import Peer, Peers
from oceanfs.peers.port import Port
from oceanfs.relay.line import RelayLine, open_line
from oceanfs.relay.names import RelayTicket, RendezvousName, name_for, ticket_for
from oceanfs.relay.protocol import CallId
from oceanfs.runtime.signal import Signal

log = logging.getLogger(__name__)

FIRST_RETRY_S, LAST_RETRY_S = 0.1, 4.0
LASTING_LINE_S = 10
"""A line that is lost sooner counts as a failure. Two copies of one device would otherwise keep ousting each other."""
LAST_WORDS_S = 30
"""A connection through a relay that is no longer named has this long to pass on the commit that says so."""

OnCall = Callable[[RelayAddress, CallId], object]


class Relays:
    """The lines to the volume's relay, and to the one that was set on this device alone."""

    def __init__(self, own_id: DeviceId, ledger: Ledger, choice: RelayChoice, peers: Peers, port: Port) -> None:
        self._own_id, self._ledger, self._choice, self._peers, self._port = own_id, ledger, choice, peers, port
        self.changed = Signal()
        self.lines: dict[RelayAddress, RelayLine] = {}
        self.problems: dict[RelayAddress, str] = {}
        """For each relay that has been tried and has no line, the reason."""
        self.openings = 0
        self._keepers: dict[RelayAddress, trio.CancelScope] = {}

    def name_of(self, relay: RelayAddress, device: DeviceId) -> RendezvousName:
        return name_for(self._ticket(relay, device))

    def reconnect(self) -> None:
        """Opens each line anew, because the old one may lead nowhere."""
        for scope in self._keepers.values():
            scope.cancel()
        self._keepers = {}
        self.changed.fire()

    async def call(self, device: DeviceId) -> tuple[socket.socket, RelayAddress] | None:
        for relay, line in list(self.lines.items()):
            with suppress(Disconnected):
                return await line.call(self.name_of(relay, device)), relay
        return None

    async def run(self, on_call: OnCall) -> None:
        """Runs for as long as the device makes connections."""
        self._keepers, signals = {}, self._choice.changed | self.changed
        try:
            async with trio.open_nursery() as nursery:
                while True:
                    wanted = self._choice.relays()
                    for relay in self._keepers.keys() - wanted:
                        self._keepers.pop(relay).cancel()
                        for peer in (each for each in self._peers.all() if each.way.relay == relay):
                            nursery.start_soon(self._hang_up, peer)
                    self.problems = {relay: problem for relay, problem in self.problems.items() if relay in wanted}
                    for relay in wanted - self._keepers.keys():
                        self._keepers[relay] = scope = trio.CancelScope()
                        nursery.start_soon(self._keep_line, relay, scope, on_call)
                    await signals.until(lambda: self._keepers.keys() != self._choice.relays())
        finally:
            self.problems.clear()

    def _ticket(self, relay: RelayAddress, device: DeviceId) -> RelayTicket:
        return ticket_for(relay, self._ledger.chain.version(0).id, device)

    async def _keep_line(self, relay: RelayAddress, scope: trio.CancelScope, on_call: OnCall) -> None:
        if not self._port.network.allows(Address(relay.host, relay.port)):
            return self._note_problem(relay, "this device listens on loopback, so it sends nothing elsewhere")
        delay_s = FIRST_RETRY_S
        with scope:
            while True:
                began_s = trio.current_time()
                try:
                    await self._hold_line(relay, on_call)
                except Disconnected as failure:
                    self._note_problem(relay, str(failure))
                has_lasted = trio.current_time() - began_s > LASTING_LINE_S
                delay_s = FIRST_RETRY_S if has_lasted else min(2 * delay_s, LAST_RETRY_S)
                await trio.sleep(delay_s * random.uniform(0.5, 1))

    async def _hold_line(self, relay: RelayAddress, on_call: OnCall) -> None:
        async with open_line(relay, self._ticket(relay, self._own_id), lambda call: on_call(relay, call)) as line:
            log.info("connected to the relay at %s", relay)
            self.lines[relay], self.openings = line, self.openings + 1
            self.problems.pop(relay, None)
            self.changed.fire()
            try:
                await line.until_lost()
            finally:
                if self.lines.get(relay) is line:
                    del self.lines[relay]
                self.changed.fire()

    def _note_problem(self, relay: RelayAddress, problem: str) -> None:
        if relay not in self.problems:
            log.warning("cannot use the relay at %s: %s", relay, problem)
        self.problems[relay] = problem
        self.changed.fire()

    async def _hang_up(self, peer: Peer) -> None:
        peers, number = self._peers, self._peers.ask_to_confirm(peer)
        with trio.move_on_after(LAST_WORDS_S):
            await peers.changed.until(lambda: peer.confirmed >= number or peer not in peers.all())
        if peer.way.relay not in self._choice.relays():
            peer.scope.cancel()
