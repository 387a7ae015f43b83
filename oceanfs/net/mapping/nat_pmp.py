"""NAT-PMP (RFC 6886), which came before PCP."""

import socket
import struct
from functools import partial

from oceanfs.net.address import Address
from oceanfs.net.mapping.gateway import Grant, MappingRequest, NotMapped

_VERSION, _OUTER_HOST, _MAP_TCP, _RESPONSE = 0, 0, 2, 0x80
_HEADER = struct.Struct("!BBH4x")
"""Of an answer: version, opcode and result."""
_MAPPING = struct.Struct("!HHI")
"""Inner port, outer port and lifetime."""


class NatPmpClient:
    """Asks for one TCP mapping."""

    name = "NAT-PMP"

    def __init__(self, request: MappingRequest) -> None:
        self._request, self._outer_port = request, request.outer_port

    async def map(self) -> Grant:
        host = await self._request.gateway.exchange(bytes((_VERSION, _OUTER_HOST)), partial(_body, _OUTER_HOST, 4))
        self._outer_port, lease_s = await self._ask(self._outer_port, self._request.lease_s)
        return Grant(Address(socket.inet_ntoa(host), self._outer_port), lease_s)

    async def unmap(self) -> None:
        await self._ask(0, 0)

    async def _ask(self, outer_port: int, lease_s: int) -> tuple[int, int]:
        request = bytes((_VERSION, _MAP_TCP, 0, 0)) + _MAPPING.pack(self._request.port, outer_port, lease_s)
        return await self._request.gateway.exchange(request, self._understand)

    def _understand(self, data: bytes) -> tuple[int, int] | None:
        if (body := _body(_MAP_TCP, _MAPPING.size, data)) is None:
            return None
        port, outer_port, lease_s = _MAPPING.unpack(body)
        return (outer_port, lease_s) if port == self._request.port else None


def _body(opcode: int, size_bytes: int, data: bytes) -> bytes | None:
    """Returns what follows the header, if this is a whole answer to that opcode."""
    if len(data) < _HEADER.size:
        return None
    version, answered, result = _HEADER.unpack_from(data)
    if (version, answered) != (_VERSION, _RESPONSE | opcode):
        return None
    if result:
        raise NotMapped(f"refuses (NAT-PMP result {result})")
    body = data[_HEADER.size :][:size_bytes]
    return body if len(body) == size_bytes else None
