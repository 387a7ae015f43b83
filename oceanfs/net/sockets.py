"""Opening TCP sockets, with failures put into words."""

import errno
import socket
import struct
from typing import NamedTuple

import trio

from oceanfs.errors import OceanError
from oceanfs.net.address import Address

CONNECT_TIMEOUT_S = 4
_TCP_INFO = struct.Struct("=2xBB52xI8xI")
"""Of Linux's `struct tcp_info`: `retransmits`, `probes`, `last_ack_recv` in ms and `rtt` in µs."""


class Disconnected(OceanError):
    """The connection could not be made, or is over."""


class CannotListen(OceanError):
    """The address to listen on cannot be used."""


class LinkHealth(NamedTuple):
    """What TCP knows of the way to the other machine."""

    is_resending: bool = False
    unacknowledged_s: float = 0.0
    """How long ago that machine last acknowledged anything."""
    round_trip_s: float = 0.0


def health_of(connection: socket.socket) -> LinkHealth:
    try:
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    except OSError:  # It has just been closed.
        return LinkHealth()
    retransmits, probes, unacknowledged_ms, round_trip_us = _TCP_INFO.unpack(info)
    return LinkHealth(bool(retransmits or probes), unacknowledged_ms / 1e3, round_trip_us / 1e6)


def listen(address: Address) -> socket.socket:
    try:
        if address.host in ("", "::") and socket.has_dualstack_ipv6():
            listener = socket.create_server(("", address.port), family=socket.AF_INET6, dualstack_ipv6=True)
        else:
            family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            listener = socket.create_server((address.host, address.port), family=family)
    except (OSError, UnicodeError) as error:
        causes = {errno.EADDRINUSE: "the port is already in use", errno.EACCES: "this user may not use that port"}
        cause = causes.get(getattr(error, "errno", 0), "it is not an address of this machine")
        raise CannotListen(
            f"Cannot listen on {address} because {cause}; choose another with --listen or `oceanfs-ctl config listen`."
        ) from None
    listener.setblocking(False)
    return listener


async def accept(listener: socket.socket) -> socket.socket:
    while True:
        await trio.lowlevel.wait_readable(listener)
        try:
            return listener.accept()[0]
        except (BlockingIOError, ConnectionError):
            continue


async def connect(address: Address) -> socket.socket:
    with trio.move_on_after(CONNECT_TIMEOUT_S):
        try:
            stream = await trio.open_tcp_stream(address.host, address.port)
        except (OSError, UnicodeError) as error:
            cause = "the name is not known" if isinstance(error, socket.gaierror) else "nothing answers there"
            raise Disconnected(cause) from None
        return socket.socket(fileno=stream.socket.detach())
    raise Disconnected(f"no answer came within {CONNECT_TIMEOUT_S} s")
