"""HOST:PORT, and this machine's own addresses."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Self

from oceanfs.encoding.shapes import Malformed
from oceanfs.net.interfaces import ipv4_hosts, ipv6_hosts

DEFAULT_PORT = 7411

_LOCAL_IPV4 = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.168.0.0/16"
_NOT_PUBLIC_IPV4 = tuple(map(ipaddress.IPv4Network, (*_LOCAL_IPV4.split(), "224.0.0.0/3")))
_PUBLIC_IPV6 = ipaddress.IPv6Network("2000::/3")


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

    @property
    def is_public(self) -> bool:
        """Whether the host is a number that names one machine, and the same one from every network."""
        try:
            host = ipaddress.ip_address(self.host)
        except ValueError:
            return False
        return host in _PUBLIC_IPV6 if host.version == 6 else not any(host in each for each in _NOT_PUBLIC_IPV4)


def reachable_at(listening: Address) -> tuple[Address, ...]:
    """Returns where others might find a listener. Loopback is first, so a device on this machine looks no further."""
    if not listening.is_wildcard:
        return (listening,)
    own = [*ipv4_hosts(), *(ipv6_hosts() if listening.host != "0.0.0.0" else ())]
    return tuple(Address(host, listening.port) for host in dict.fromkeys(("127.0.0.1", *(each.host for each in own))))
