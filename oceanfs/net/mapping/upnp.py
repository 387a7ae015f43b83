"""UPnP's Internet Gateway Device, versions 1 and 2.

A general UPnP library fetches from whoever answers its search, and follows wherever the answer points. This talks to
the default gateway alone.
"""

import re
import socket
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address
from xml.etree.ElementTree import Element

import trio

from oceanfs.net.address import Address
from oceanfs.net.mapping.gateway import MAX_DATAGRAM_BYTES, Gateway, Grant, MappingRequest, NotMapped, RouterSilent
from oceanfs.net.mapping.gateway_http import Garbled, GatewayUrl

SSDP_GROUP, SSDP_PORT = "239.255.255.250", 1900
SEARCH_WAITS_S = (0.25, 1.1)
"""A router may delay its answer by up to a second."""
MAX_SERVICES, MAX_PORTS_TRIED = 3, 4
_SEARCH = (
    f'M-SEARCH * HTTP/1.1\r\nHOST: {SSDP_GROUP}:{SSDP_PORT}\r\nMAN: "ssdp:discover"\r\nMX: 1\r\n'
    "ST: urn:schemas-upnp-org:device:InternetGatewayDevice:1\r\n\r\n"  # which version 2 answers too
).encode()
_SERVICE_TYPE = r"urn:schemas-upnp-org:service:WAN(IP|PPP)Connection:[12]"
_ENVELOPE = (
    '<?xml version="1.0"?><s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" '
    's:encodingStyle="http://schemas.xmlsoap.org/soap/encoding/">'
    '<s:Body><u:{action} xmlns:u="{service}">{arguments}</u:{action}></s:Body></s:Envelope>'
)
_PORT_TAKEN, _SAME_PORTS_ONLY, _PERMANENT_ONLY = 718, 724, 725


class UpnpFault(NotMapped):
    """The router refused an action."""

    def __init__(self, code: int) -> None:
        super().__init__("maps ports only for good" if code == _PERMANENT_ONLY else f"refuses (UPnP error {code})")
        self.code = code


@dataclass(frozen=True, slots=True)
class _WanService:
    kind: str
    control: GatewayUrl

    async def call(self, action: str, **arguments: object) -> Element:
        listed = "".join(f"<New{name}>{value}</New{name}>" for name, value in arguments.items())
        body = _ENVELOPE.format(action=action, service=self.kind, arguments=listed).encode()
        headers = {"Content-Type": 'text/xml; charset="utf-8"', "SOAPAction": f'"{self.kind}#{action}"'}
        status, document = await self.control.fetch(headers, body)
        if status != 200:
            code = _text(document, "errorCode")
            raise UpnpFault(int(code)) if re.fullmatch("[0-9]{3}", code) else Garbled
        return document

    async def outer_host(self) -> str:
        try:
            host = IPv4Address(_text(await self.call("GetExternalIPAddress"), "NewExternalIPAddress"))
        except ValueError:
            host = None
        if host is None or host.is_unspecified:
            raise NotMapped("has no public address")
        return str(host)


class UpnpClient:
    """Asks for one TCP mapping."""

    name = "UPnP"

    def __init__(self, request: MappingRequest) -> None:
        self._request, self._outer_port = request, request.outer_port
        self._service: _WanService | None = None

    async def map(self) -> Grant:
        service = self._service = self._service or await _connected_service(self._request.gateway)
        host = await service.outer_host()
        for _ in range(MAX_PORTS_TRIED):
            try:
                await self._add(service)
                return Grant(Address(host, self._outer_port), self._request.lease_s)
            except UpnpFault as fault:
                if fault.code not in (_PORT_TAKEN, _SAME_PORTS_ONLY):
                    raise
                self._outer_port = self._outer_port % 65535 + 1 if fault.code == _PORT_TAKEN else self._request.port
        raise NotMapped("has no free port")

    async def unmap(self) -> None:
        if self._service is not None:
            await self._service.call("DeletePortMapping", RemoteHost="", ExternalPort=self._outer_port, Protocol="TCP")

    async def _add(self, service: _WanService) -> None:
        await service.call(
            "AddPortMapping",
            RemoteHost="",
            ExternalPort=self._outer_port,
            Protocol="TCP",
            InternalPort=self._request.port,
            InternalClient=self._request.gateway.own_host,
            Enabled=1,
            PortMappingDescription="OceanFS",
            LeaseDuration=self._request.lease_s,
        )


async def _connected_service(gateway: Gateway) -> _WanService:
    """A router may list several connections, such as one by DHCP and one by PPP, of which only one is in use."""
    location = await _search(gateway)
    _, description = await location.fetch()
    base, failure = location.follow(_text(description, "URLBase")), NotMapped("offers no port mapping by UPnP")
    listed = [(_text(each, "serviceType"), each) for each in description.findall(".//{*}service")[:100]]
    for kind, each in [(kind, each) for kind, each in listed if re.fullmatch(_SERVICE_TYPE, kind)][:MAX_SERVICES]:
        try:
            await (service := _WanService(kind, base.follow(_text(each, "controlURL")))).outer_host()
            return service
        except NotMapped as error:
            failure = error
    raise failure


async def _search(gateway: Gateway) -> GatewayUrl:
    """Asks by multicast, which some routers insist on, and directly, since a firewall here may drop that answer."""
    with gateway.open_socket(socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(gateway.own_host))
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 1)
        for wait_s in SEARCH_WAITS_S:
            for host in (gateway.host, SSDP_GROUP):
                with suppress(OSError):
                    await udp.sendto(_SEARCH, (host, SSDP_PORT))
            with trio.move_on_after(wait_s):
                while True:
                    data, (sender, _) = await udp.recvfrom(MAX_DATAGRAM_BYTES)
                    found = re.search(rb"(?im)^location:[ \t]*([!-~]+)", data)
                    if sender == gateway.host and found and b"InternetGatewayDevice" in data:
                        return GatewayUrl(gateway).follow(found[1].decode())
    raise RouterSilent


def _text(element: Element, name: str) -> str:
    return element.findtext(f".//{{*}}{name}", "").strip()
