"""The way by which a connection came about."""

from dataclasses import dataclass

from oceanfs.history.relay_address import RelayAddress
from oceanfs.net.address import Address


@dataclass(frozen=True, slots=True)
class ConnectionWay:
    """Who made the call, and whether it went to a port, by a simultaneous open, or through a relay."""

    is_outgoing: bool
    address: Address | None = None
    """The address that this device called, if the member listens there."""
    is_punched: bool = False
    relay: RelayAddress | None = None

    @property
    def is_carried(self) -> bool:
        return self.relay is not None

    @property
    def is_to_port(self) -> bool:
        return not (self.is_carried or self.is_punched)
