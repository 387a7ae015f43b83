"""The Port Control Protocol (RFC 6887). Over IPv6 nothing is translated, and the same request opens the firewall."""

import socket
import struct
from ipaddress import IPv6Address

from oceanfs.net.address import Address
from oceanfs.net.mapping.gateway import Grant, MappingRequest, NotMapped, RouterSilent

_VERSION, _MAP, _RESPONSE = 2, 1, 0x80
_REQUEST = struct.Struct("!BB2xI16s12sB3xHH16s")
"""Version, opcode, lifetime and client; then nonce, protocol, inner port, outer port and outer host."""
_ANSWER = struct.Struct("!BBxBI16x12sB3xHH16s")
"""Version, opcode, result and lifetime; then the same five."""
_UNSUPPORTED_VERSION = 1


class PcpClient:
    """Asks for one TCP mapping."""

    name = "PCP"

    def __init__(self, request: MappingRequest) -> None:
        self._request, self._outer_port = request, request.outer_port

    async def map(self) -> Grant:
        grant = await self._ask(self._request.lease_s, self._outer_port)
        self._outer_port = grant.address.port
        return grant

    async def unmap(self) -> None:
        await self._ask(0, 0)

    async def _ask(self, lease_s: int, outer_port: int) -> Grant:
        request, gateway = self._request, self._request.gateway
        own, anywhere = _packed(gateway.own_host), _packed("::" if gateway.is_ipv6 else "0.0.0.0")
        mapping = request.nonce, socket.IPPROTO_TCP, request.port, outer_port, anywhere
        return await gateway.exchange(_REQUEST.pack(_VERSION, _MAP, lease_s, own, *mapping), self._understand)

    def _understand(self, data: bytes) -> Grant | None:
        if len(data) >= 4 and data[1] & _RESPONSE and data[3] == _UNSUPPORTED_VERSION:  # as a NAT-PMP router says
            raise RouterSilent
        if len(data) < _ANSWER.size:
            return None
        version, opcode, result, lease_s, nonce, protocol, port, outer_port, outer = _ANSWER.unpack_from(data)
        if (version, opcode, nonce) != (_VERSION, _RESPONSE | _MAP, self._request.nonce):
            return None
        if result:
            raise NotMapped(f"refuses (PCP result {result})")
        if (protocol, port) != (socket.IPPROTO_TCP, self._request.port):
            return None
        host = IPv6Address(outer)
        return Grant(Address(str(host.ipv4_mapped or host), outer_port), lease_s)


def _packed(host: str) -> bytes:
    return IPv6Address(host if ":" in host else f"::ffff:{host}").packed
