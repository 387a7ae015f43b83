"""Announces a device on its LANs, and hears of the volume's others. To a stranger an announcement is random digits."""

import hmac
import ipaddress
import logging
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from blake3 import blake3

from oceanfs.encoding.shapes import Malformed
from oceanfs.keys.identity import DeviceId, derive
from oceanfs.net.address import Address, reachable_at

SERVICE = "_oceanfs._tcp.local."
MAX_ANNOUNCED = 8
"""This many addresses fit in one string of a TXT record."""
NONCE_DIGITS = 16


@dataclass(frozen=True, slots=True)
class Announcement:
    """What a device publishes by mDNS."""

    name: str
    """The name is a fresh nonce, then a tag by which members know it for their volume's."""
    addresses: tuple[Address, ...]
    seal: str
    """This tells members which device it is, and keeps a stranger from changing the addresses."""


class AnnouncementKey:
    """Makes and checks announcements, with a key that only members can derive."""

    def __init__(self, genesis: bytes) -> None:
        """`genesis` is version 0's VGUID. Even a keyless member has it, and unlike the AGUID it cannot be guessed."""
        self._key = derive(genesis, "mdns key")

    def announcement(self, device: DeviceId, addresses: tuple[Address, ...]) -> Announcement:
        nonce = os.urandom(NONCE_DIGITS // 2).hex()
        name = nonce + self._tag(nonce)
        return Announcement(name, addresses, self._seal(name, device, addresses))

    def is_ours(self, name: str) -> bool:
        return name.isascii() and hmac.compare_digest(name[NONCE_DIGITS:], self._tag(name[:NONCE_DIGITS]))

    def author(self, announcement: Announcement, members: Iterable[DeviceId]) -> DeviceId | None:
        name, addresses = announcement.name, announcement.addresses
        return next((each for each in members if self._seal(name, each, addresses) == announcement.seal), None)

    def _seal(self, name: str, device: DeviceId, addresses: tuple[Address, ...]) -> str:
        return self._tag(" ".join((name, device.hex(), *map(str, addresses))))

    def _tag(self, text: str) -> str:
        return blake3(text.encode(), key=self._key).hexdigest(16)


def on_lan(listening: Address | None) -> tuple[Address, ...]:
    """Returns the IPv4 addresses at which other machines might reach a listener."""
    found = []
    for address in () if listening is None else reachable_at(listening):
        with suppress(ValueError):
            found += [] if ipaddress.IPv4Address(address.host).is_loopback else [address]
    return tuple(found[:MAX_ANNOUNCED])


def _without_socket_traceback(record: logging.LogRecord) -> bool:
    """A send fails whenever the machine leaves a network, and the message says enough."""
    if record.exc_info and isinstance(record.exc_info[1], OSError):
        record.exc_info = None
    return True


class Mdns:
    """Runs zeroconf, with asyncio in its own thread. Opening and closing block, and another thread calls `heard`."""

    def __init__(
        self, key: AnnouncementKey, device: DeviceId, own: tuple[Address, ...], heard: Callable[[Announcement], None]
    ) -> None:
        from zeroconf import Error, IPVersion, ServiceBrowser, ServiceInfo, Zeroconf

        logging.getLogger("zeroconf").addFilter(_without_socket_traceback)
        self._key, self._heard = key, heard
        announcement, hosts = key.announcement(device, own), [address.host for address in own]
        service = ServiceInfo(
            SERVICE,
            f"{announcement.name}.{SERVICE}",
            port=own[0].port,
            properties={"v": "1", "at": " ".join(map(str, own)), "seal": announcement.seal},
            server=f"{announcement.name}.local.",  # in place of the machine's name
            parsed_addresses=hosts,
        )
        self._zeroconf = Zeroconf(interfaces=hosts, ip_version=IPVersion.V4Only)
        try:
            self._browser = ServiceBrowser(self._zeroconf, SERVICE, handlers=[self._note])
            self._zeroconf.register_service(service, cooperating_responders=True)  # a random name needs no probing
        except Error as error:
            self._zeroconf.close()
            raise OSError(type(error).__name__) from error

    def close(self) -> None:
        self._browser.cancel()
        self._zeroconf.close()

    def _note(self, *, name: str, state_change: object, **_: object) -> None:
        from zeroconf import Error, ServiceStateChange

        label = name.removesuffix(f".{SERVICE}")
        if state_change is not ServiceStateChange.Removed and self._key.is_ours(label):
            with suppress(Error, Malformed):
                service = self._zeroconf.get_service_info(SERVICE, name, timeout=1000)
                said = {} if service is None else service.decoded_properties
                if said.get("v") == "1":
                    addresses = tuple(map(Address.parse, (said.get("at") or "").split()[:MAX_ANNOUNCED]))
                    self._heard(Announcement(label, addresses, said.get("seal") or ""))
