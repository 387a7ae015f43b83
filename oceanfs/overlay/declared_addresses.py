"""Chooses the addresses that a device declares in the DHT, and those of another's that are worth calling."""

import ipaddress
from collections.abc import Iterable, Sequence
from contextlib import suppress

from oceanfs.encoding.shapes import Malformed
from oceanfs.net.address import Address, reachable_at

ANYWHERE, ARCHIVES = "anywhere", "archives"
"""These are the names of two groups of holders. Each local network is a group too."""


def to_declare(listening: Address, seen_at: Sequence[Address]) -> list[Address]:
    """Returns addresses, the likeliest first. `seen_at` comes from neighbours, who alone see a forwarded port."""
    own = reachable_at(listening)
    direct = sorted((each for each in own if not each.is_loopback), key=lambda each: each not in seen_at)
    forwarded = [each for each in seen_at if each not in own and not each.is_loopback]
    return [*direct[:3], *forwarded[:2], *[each for each in own if each.is_loopback][:1]]


def usable(declared: Iterable[str], neighbours_hosts: Iterable[str]) -> list[Address]:
    """Parses declared addresses. A loopback address is left out, unless the device seems to be on this machine."""
    addresses = []
    for text in declared:
        with suppress(Malformed):
            addresses.append(Address.parse(text))
    outer = [each for each in addresses if not each.is_loopback]
    if outer == addresses:
        return outer
    if outer:
        is_here = not {each.host for each in reachable_at(Address("", 0))}.isdisjoint(each.host for each in outer)
    else:
        is_here = any(Address(host, 0).is_loopback for host in neighbours_hosts)
    return addresses if is_here else outer


def groups_of(address: Address) -> tuple[str, ...]:
    try:
        return str(ipaddress.ip_network((address.host, 64 if ":" in address.host else 24), strict=False)), ANYWHERE
    except ValueError:
        return (ANYWHERE,)
