"""What a head carries of the archiver's own state, for the device that recovers."""

from dataclasses import dataclass

from oceanfs.history.policy import ThinningPass
from oceanfs.keys.identity import DeviceId
from oceanfs.net.address import Address


@dataclass(frozen=True, slots=True)
class RecoveryNotes:
    addresses: dict[DeviceId, tuple[Address, ...]]
    """So that members which outlive the archiver are called."""
    thinnings: tuple[ThinningPass, ...]
    """So that a version which was dropped is not taken for a damaged one."""
