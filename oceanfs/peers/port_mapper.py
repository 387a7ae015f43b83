"""Keeps this device's port forwarded by the router, so that members on other networks can call it.

A mapping is a lease, which a crash leaves to run out. The outer port derives from the device's key, so a restart gets
the same one back, and a member that was away meanwhile still knows where to call.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import trio

from oceanfs.keys.identity import Identity, derive
from oceanfs.net.address import Address
from oceanfs.net.mapping.gateway import (
    Gateway,
    Grant,
    MappingClient,
    MappingRequest,
    NotMapped,
    RouterSilent,
    ipv4_gateway,
    ipv6_gateway,
)
from oceanfs.net.mapping.nat_pmp import NatPmpClient
from oceanfs.net.mapping.pcp import PcpClient
from oceanfs.net.mapping.upnp import UpnpClient
from oceanfs.peers.port import Port
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import first_of

log = logging.getLogger(__name__)

LEASE_S = 600
MIN_RENEWAL_S, MAX_RENEWAL_S = 1, 120
"""A lease is renewed at half its time, within these bounds. A router that has restarted has forgotten it."""
FIRST_RETRY_S, LAST_RETRY_S = 2, 300
GIVE_BACK_S, FIRST_ANSWER_S = 1, 4
OUTER_PORTS = range(10_000, 32_000)
"""These are below the ports that Linux picks for outgoing connections."""


@dataclass(frozen=True, slots=True)
class MappingState:
    """What has come of asking one router. It has neither an address nor a failure until the first answer."""

    router: str
    address: Address | None = None
    protocol: str | None = None
    failure: str | None = None
    """A clause whose subject is the router."""


class PortMapper:
    """Holds a mapping with the IPv4 gateway, and an opening in the IPv6 gateway's firewall."""

    def __init__(self, identity: Identity, port: Port) -> None:
        self._identity, self._port, self._changes = identity, port, port.network_changes
        self.changed = Signal()
        self._signals = self.changed | port.changed | self._changes.changed
        self.is_enabled = False
        self.ipv4: MappingState | None = None
        self.ipv6: MappingState | None = None

    def enable(self, is_enabled: bool) -> None:
        self.is_enabled = is_enabled
        self.changed.fire()

    async def until_answered(self) -> None:
        """Waits a few seconds until the IPv4 router has granted a port or failed to, if it is to be asked."""

        def is_answered() -> bool:
            return self._request(ipv4_gateway) is None or bool(self.ipv4 and (self.ipv4.address or self.ipv4.failure))

        await self._signals.until(is_answered, trio.current_time() + FIRST_ANSWER_S)

    async def run_ipv4(self) -> None:
        def report(state: MappingState | None) -> None:
            self.ipv4 = state
            self._port.note_mapped(None if state is None else state.address)
            self.changed.fire()

        await self._follow(ipv4_gateway, report)

    async def run_ipv6(self) -> None:
        def report(state: MappingState | None) -> None:
            self.ipv6 = state

        await self._follow(ipv6_gateway, report)

    async def _follow(self, find: Callable[[], Gateway | None], report: Callable[[MappingState | None], None]) -> None:
        """Starts afresh whenever there is something else to ask for, or another router to ask."""
        while True:
            request = self._request(find)
            until_outdated = partial(self._signals.until_changed, partial(self._request, find), request)
            if request is None:
                await until_outdated()
                continue
            lease = _PortLease(request, report)
            try:
                await first_of(until_outdated, partial(self._keep, lease))
            finally:
                report(None)
                if find() == request.gateway:  # On another network, that address is some other machine's.
                    await lease.give_back()

    async def _keep(self, lease: "_PortLease") -> None:
        """After a change of network, the router may be another at the same address, so it is asked again at once."""
        retry_s, changes = FIRST_RETRY_S, self._changes
        while True:
            count = changes.count
            if (grant := await lease.renew()) is None:
                wait_s, retry_s = retry_s, min(2 * retry_s, LAST_RETRY_S)
            else:
                wait_s, retry_s = min(max(grant.lease_s // 2, MIN_RENEWAL_S), MAX_RENEWAL_S), FIRST_RETRY_S
            await changes.changed.until_changed(lambda: changes.count, count, trio.current_time() + wait_s)
            retry_s = retry_s if changes.count == count else FIRST_RETRY_S

    def _request(self, find: Callable[[], Gateway | None]) -> MappingRequest | None:
        listener = self._port.listener
        if not (self.is_enabled and self._port.is_exposed) or listener is None or (gateway := find()) is None:
            return None
        host, port = listener.getsockname()[:2]
        if host not in ("::", gateway.own_host) and (gateway.is_ipv6 or host != "0.0.0.0"):
            return None
        if not gateway.is_ipv6 and Address(gateway.own_host, port).is_public:
            return None
        secret = derive(self._identity.seed + gateway.host.encode(), "port mapping")
        outer_port = port if gateway.is_ipv6 else OUTER_PORTS[int.from_bytes(secret[12:16]) % len(OUTER_PORTS)]
        return MappingRequest(gateway, port, outer_port, LEASE_S, secret[:12])


class _PortLease:
    """One request to one router, in whichever protocol that grants it."""

    def __init__(self, request: MappingRequest, report: Callable[[MappingState], None]) -> None:
        self._request, self._router, self._report = request, request.gateway.host, report
        self._holder: MappingClient | None = None
        self._asking: MappingClient | None = None
        self._state = MappingState(self._router)
        report(self._state)

    async def renew(self) -> Grant | None:
        request, failures = self._request, list[NotMapped]()
        clients: list[MappingClient] = [PcpClient(request)]
        clients += [] if request.gateway.is_ipv6 else [NatPmpClient(request), UpnpClient(request)]
        for client in (self._holder, *clients) if self._holder else clients:
            try:
                grant = await self._ask(client)
            except NotMapped as failure:
                failures.append(failure)
            else:
                self._holder = client
                self._note(MappingState(self._router, grant.address, client.name))
                return grant
        telling = next((each for each in reversed(failures) if not isinstance(each, RouterSilent)), failures[0])
        self._note(MappingState(self._router, failure=str(telling)))
        return None

    async def give_back(self) -> None:
        """A request that was cut short may have been granted, so it is withdrawn too."""
        if (client := self._asking or self._holder) is not None:
            await _unmap(client)

    async def _ask(self, client: MappingClient) -> Grant:
        self._asking = self._holder or client
        try:
            grant = await client.map()
        except NotMapped:
            self._asking = None
            raise
        self._asking = None
        if grant.address.is_public and grant.address.port and grant.lease_s:
            return grant
        await _unmap(client)
        raise NotMapped("grants nothing that can be called" if grant.address.is_public else "has no public address")

    def _note(self, state: MappingState) -> None:
        if state != self._state:
            if state.address is None:
                log.info("no port is mapped, since the router at %s %s", state.router, state.failure)
            else:
                log.info("the router at %s forwards %s, by %s", state.router, state.address, state.protocol)
            self._state = state
            self._report(state)


async def _unmap(client: MappingClient) -> None:
    with trio.move_on_after(GIVE_BACK_S, shield=True), suppress(NotMapped):
        await client.unmap()
