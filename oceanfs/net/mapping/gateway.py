"""The default gateway, which is the only machine that is asked for a port and the only one that is believed."""

import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Protocol, TypeVar

import trio

from oceanfs.errors import OceanError
from oceanfs.net.address import Address
from oceanfs.net.interfaces import ipv4_route, ipv6_hosts, ipv6_route

T = TypeVar("T")

PCP_PORT = 5351
"""NAT-PMP uses the same port."""
WAITS_S = (0.25, 0.5)
"""A request is sent once before each of these waits."""
MAX_DATAGRAM_BYTES = 2048


class NotMapped(OceanError):
    """The router gave no port. The text is a clause whose subject is the router, and quotes nothing that it said."""


class RouterSilent(NotMapped):
    """The router does not speak this protocol, or has it switched off."""

    def __init__(self) -> None:
        super().__init__("does not answer")


@dataclass(frozen=True, slots=True)
class Gateway:
    """A router, and this machine's address on its network."""

    host: str
    own_host: str
    interface: str

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @contextmanager
    def open_socket(self, kind: socket.SocketKind) -> Iterator[trio.socket.SocketType]:
        """Yields a socket bound to `own_host`. A failure of the network meanwhile is raised as `RouterSilent`."""
        try:
            with socket.socket(socket.AF_INET6 if self.is_ipv6 else socket.AF_INET, kind) as plain:
                plain.bind((self.own_host, 0))
                with trio.socket.from_stdlib_socket(plain) as opened:
                    yield opened
        except OSError:
            raise RouterSilent from None

    async def exchange(self, request: bytes, understand: Callable[[bytes], T | None]) -> T:
        """Returns the first answer that is understood. The socket is connected, so nobody else's is delivered."""
        with self.open_socket(socket.SOCK_DGRAM) as udp:
            scope = (0, socket.if_nametoindex(self.interface)) if self.is_ipv6 else ()
            await udp.connect((self.host, PCP_PORT, *scope))
            for wait_s in WAITS_S:
                await udp.send(request)
                with trio.move_on_after(wait_s):
                    while (answer := understand(await udp.recv(MAX_DATAGRAM_BYTES))) is None:
                        pass
                    return answer
        raise RouterSilent


@dataclass(frozen=True, slots=True)
class MappingRequest:
    """What to ask for. The same request renews a mapping, even one that an earlier run left."""

    gateway: Gateway
    port: int
    outer_port: int
    """The router may choose another."""
    lease_s: int
    nonce: bytes
    """PCP changes a mapping only for whoever knows these 12 bytes."""


@dataclass(frozen=True, slots=True)
class Grant:
    """Where the router says that it takes calls for this device, and for how long."""

    address: Address
    lease_s: int


class MappingClient(Protocol):
    """One protocol's way to have a request granted. Both methods raise `NotMapped`, and end within seconds."""

    name: str

    async def map(self) -> Grant: ...

    async def unmap(self) -> None: ...


def ipv4_gateway() -> Gateway | None:
    if (route := ipv4_route()) is not None and route.gateway is not None:
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.connect((route.gateway, PCP_PORT))  # This sends nothing. It has the kernel choose an address.
            return Gateway(route.gateway, probe.getsockname()[0], route.interface)
    return None


def ipv6_gateway() -> Gateway | None:
    """Returns None unless this machine has a public address on the gateway's network."""
    if (route := ipv6_route()) is not None and route.gateway is not None:
        for own in ipv6_hosts():
            if own.interface == route.interface and Address(own.host, 0).is_public:
                return Gateway(route.gateway, own.host, route.interface)
    return None
