"""The names under which devices wait at a relay.

Only members can derive a device's ticket, and the relay files whoever shows a ticket under its hash. So a token can
carry the name, which lets its holder call the inviter but not stand in for it. Neither reveals a key, and the same
device has unrelated names at two relays.
"""

from typing import Annotated, NewType

from oceanfs.history.relay_address import RelayAddress
from oceanfs.history.version import Vguid
from oceanfs.keys.identity import DeviceId, derive

RelayTicket = NewType("RelayTicket", Annotated[bytes, 32])
RendezvousName = NewType("RendezvousName", Annotated[bytes, 32])


def ticket_for(relay: RelayAddress, genesis: Vguid, device: DeviceId) -> RelayTicket:
    """`genesis` is version 0's VGUID. Even a keyless member has it, and unlike the AGUID it cannot be guessed."""
    return RelayTicket(derive(genesis + relay.key + device, "relay ticket"))


def name_for(ticket: RelayTicket) -> RendezvousName:
    return RendezvousName(derive(ticket, "rendezvous name"))
