"""What the kernel says of this machine's addresses and default routes, and when it has more to say."""

import fcntl
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

_SIOCGIFFLAGS, _SIOCGIFADDR = 0x8913, 0x8915
_IFF_RUNNING = 0x40
_IFA_F_TEMPORARY, _IFA_F_DADFAILED, _IFA_F_DEPRECATED, _IFA_F_TENTATIVE = 0x01, 0x08, 0x20, 0x40
_RTF_UP, _RTF_REJECT = 0x1, 0x200
_RTMGRP_LINK, _RTMGRP_IPV4_IFADDR, _RTMGRP_IPV4_ROUTE = 0x1, 0x10, 0x40
_RTMGRP_IPV6_IFADDR, _RTMGRP_IPV6_ROUTE = 0x100, 0x400


@dataclass(frozen=True, slots=True)
class OwnHost:
    """An address of this machine."""

    interface: str
    host: str


@dataclass(frozen=True, slots=True)
class DefaultRoute:
    """The way out. `gateway` is None on a point-to-point link."""

    interface: str
    gateway: str | None


def ipv4_hosts() -> list[OwnHost]:
    """Returns the first address of each interface."""
    answers = ((interface, _ask(_SIOCGIFADDR, interface)) for _, interface in socket.if_nameindex())
    return [OwnHost(interface, socket.inet_ntoa(answer[20:24])) for interface, answer in answers if answer]


def ipv6_hosts() -> list[OwnHost]:
    """Returns the addresses that are worth telling others: global in scope, usable, and not replaced every day."""
    unfit = _IFA_F_TEMPORARY | _IFA_F_DADFAILED | _IFA_F_DEPRECATED | _IFA_F_TENTATIVE
    rows = [row for row in _rows("if_inet6") if row[3] == "00" and not int(row[4], 16) & unfit]
    return [OwnHost(row[5], str(IPv6Address(bytes.fromhex(row[0])))) for row in sorted(rows)]


def ipv4_route() -> DefaultRoute | None:
    rows = [row for row in _rows("route")[1:] if row[1] == row[7] == "00000000"]
    return _best([(int(row[6]), int(row[3], 16), row[0], _native_ipv4(row[2])) for row in rows])


def ipv6_route() -> DefaultRoute | None:
    rows = [row for row in _rows("ipv6_route") if row[1] == "00"]
    return _best([(int(row[5], 16), int(row[8], 16), row[9], IPv6Address(bytes.fromhex(row[4]))) for row in rows])


def attachment() -> object:
    """Returns a value that differs whenever this machine is on other networks, or leaves them by another way."""
    hosts = frozenset(each for each in (*ipv4_hosts(), *ipv6_hosts()) if _is_running(each.interface))
    return hosts, ipv4_route(), ipv6_route()


def open_netlink() -> socket.socket:
    """Returns a socket that becomes readable when a link, an address or a route changes."""
    groups = _RTMGRP_LINK | _RTMGRP_IPV4_IFADDR | _RTMGRP_IPV4_ROUTE | _RTMGRP_IPV6_IFADDR | _RTMGRP_IPV6_ROUTE
    netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE)
    try:
        netlink.bind((0, groups))
    except OSError:
        netlink.close()
        raise
    return netlink


def _best(routes: list[tuple[int, int, str, IPv4Address | IPv6Address]]) -> DefaultRoute | None:
    """Each route is its metric, flags, interface and gateway."""
    for _, flags, interface, gateway in sorted(routes, key=lambda route: route[0]):
        if flags & _RTF_UP and not flags & _RTF_REJECT and _is_running(interface):
            return DefaultRoute(interface, None if gateway.is_unspecified else str(gateway))
    return None


def _native_ipv4(digits: str) -> IPv4Address:
    return IPv4Address(int(digits, 16).to_bytes(4, sys.byteorder))


def _is_running(interface: str) -> bool:
    answer = _ask(_SIOCGIFFLAGS, interface)
    return answer is not None and bool(int.from_bytes(answer[16:18], sys.byteorder) & _IFF_RUNNING)


def _ask(request: int, interface: str) -> bytes | None:
    """Returns None if the interface has gone, or has no such thing."""
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        return fcntl.ioctl(probe, request, interface.encode(errors="surrogateescape").ljust(40, b"\0"))
    return None


def _rows(table: str) -> list[list[str]]:
    try:
        lines = Path("/proc/thread-self/net", table).read_bytes().splitlines()
    except OSError:  # as when IPv6 is switched off
        return []
    return [[word.decode(errors="surrogateescape") for word in line.split()] for line in lines]
