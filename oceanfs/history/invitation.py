"""How an admin's signature reaches a device that it has never seen.

The admin signs an invitation that names a one-time key, and hands over that key in the token. The newcomer signs its
own identity with it. Anyone can check the pair, so any member can carry it to the voters, and none can alter it.
"""

from dataclasses import dataclass
from typing import ClassVar

from oceanfs.history.roster import Aguid, Role, check_device_name
from oceanfs.keys.identity import DeviceId, ExchangeKey
from oceanfs.keys.signed import Signed

AUTOMATIC_VOTERS = 3


@dataclass(frozen=True, slots=True)
class Invitation:
    """An admin's permission for whoever holds a one-time key to join in a role."""

    DOMAIN: ClassVar[bytes] = b"invitation"

    volume: Aguid
    signer: DeviceId
    one_time_key: DeviceId
    role: Role
    votes: bool | None
    """With None, the newcomer votes only if there are fewer than three voters when it joins."""
    expires_s: int


@dataclass(frozen=True, slots=True)
class Admission:
    """A newcomer's identity and name, signed with its invitation's one-time key."""

    DOMAIN: ClassVar[bytes] = b"admission"

    invitation: Signed[Invitation]
    device: DeviceId
    exchange_key: ExchangeKey
    name: str
    name_is_fixed: bool
    """Whether the user chose the name, in which case a clash is refused rather than numbered."""
    lazy: bool = False
    by_bundle: bool = False
    """The newcomer is never online, so it votes only if the invitation says so."""

    def __post_init__(self) -> None:
        check_device_name(self.name)

    @property
    def signer(self) -> DeviceId:
        return self.invitation.body.one_time_key
