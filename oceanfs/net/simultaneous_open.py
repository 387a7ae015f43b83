"""Calls from the local port of another connection, while the other end calls back."""

import ipaddress
import socket

import trio

from oceanfs.net.address import Address
from oceanfs.net.sockets import Disconnected

OPEN_S = 3.5
"""This leaves time for Linux to send the call again, after 1 s and after 3 s at the latest."""
REFUSED_RETRY_S = 0.2


async def open_from(local: Address, remote: Address) -> socket.socket:
    """Another party has named `remote`, so it must be the number of some other machine, and is never looked up."""
    try:
        there = ipaddress.ip_address(remote.host)
    except ValueError:
        raise Disconnected("the other end has no address") from None
    is_unfit = there.is_loopback or there.is_unspecified or there.is_multicast or there.is_link_local
    if is_unfit or there.version != ipaddress.ip_address(local.host).version:
        raise Disconnected("the other end's address cannot be called from here")
    with trio.move_on_after(OPEN_S):
        while True:
            try:
                with trio.socket.socket(socket.AF_INET if there.version == 4 else socket.AF_INET6) as attempt:
                    attempt.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    await attempt.bind((local.host, local.port))
                    await attempt.connect((remote.host, remote.port))
                    return socket.socket(fileno=attempt.detach())
            except OSError:
                await trio.sleep(REFUSED_RETRY_S)
    raise Disconnected("the routers let no call through")
