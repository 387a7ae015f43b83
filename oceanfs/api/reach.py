"""The request by which `doctor` learns where this device can be called from other networks."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class RouterStatus:
    """What has come of asking a router to forward this device's port. With no address and no failure, it is asking."""

    router: str
    address: str | None
    protocol: str | None
    failure: str | None
    """A clause whose subject is the router, such as "does not answer"."""


@dataclass(frozen=True, slots=True)
class Reach:
    """The ways in to this device. Nobody has tried them from outside, so a firewall may still be in the way."""

    public_addresses: tuple[str, ...]
    maps_ports: bool
    """Whether port mapping is switched on."""
    ipv4: RouterStatus | None
    ipv6: RouterStatus | None


class GetReach(Request[Reach]):
    """It waits a few seconds if the router is being asked for the first time."""
