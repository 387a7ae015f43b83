"""HOST:PORT, and this machine's own addresses."""

import fcntl
import ipaddress
import re
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from oceanfs.encoding.shapes import Malformed

DEFAULT_PORT = 7411

_SIOCGIFADDR = 0x8915


@dataclass(frozen=True, slots=True)
class Address:
    """A host and a TCP port. An empty host means every address of this machine."""

    host: str
    port: int

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9._:%-]{0,253}", self.host) or self.port > 65535:
            raise Malformed(f"{str(self)!r} is not an address; write it as HOST:PORT, with a port up to 65535.")

    @classmethod
    def parse(cls, text: str) -> Self:
        found = re.fullmatch(r"(?:\[([^\]]+)\]|([^:]*))(?::([0-9]{1,9}))?", text.strip())
        if found is None or not text.strip() or (found[2] or "").isdigit():
            raise Malformed(f"{text!r} is not an address; write it as HOST:PORT, or [IPV6]:PORT.")
        return cls(found[1] or found[2], int(found[3] or DEFAULT_PORT))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("", "0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def reachable_at(listening: Address) -> tuple[Address, ...]:
    """Returns where others might find a listener. Loopback is first, so a device on this machine looks no further."""
    if not listening.is_wildcard:
        return (listening,)
    hosts = ["127.0.0.1", *_ipv4_hosts(), *(_ipv6_hosts() if listening.host != "0.0.0.0" else ())]
    return tuple(Address(host, listening.port) for host in dict.fromkeys(hosts))


def _ipv4_hosts() -> list[str]:
    hosts = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        for _, interface in socket.if_nameindex():
            with suppress(OSError):  # it has no address
                answer = fcntl.ioctl(probe, _SIOCGIFADDR, interface.encode().ljust(40, b"\0"))
                hosts.append(socket.inet_ntoa(answer[20:24]))
    return hosts


def _ipv6_hosts() -> list[str]:
    try:
        rows = [line.split() for line in Path("/proc/net/if_inet6").read_text().splitlines()]
    except OSError:
        return []
    return [str(ipaddress.IPv6Address(bytes.fromhex(row[0]))) for row in rows if row[3] == "00"]  # global scope
