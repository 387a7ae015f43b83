"""How an admin's signature reaches a device that it has never seen.

The admin signs an invitation that names a one-time key, and hands over that key in the token. The newcomer signs its
own identity with it. Anyone can check the pair, so any member can carry it to the voters, and none can alter it.
"""

from dataclasses import dataclass, field
from typing import ClassVar

from oceanfs.encoding.shapes import ADDED
from oceanfs.history.roster import Aguid, Role, check_device_name
from oceanfs.keys.identity import DeviceId, ExchangeKey
from oceanfs.keys.signed import Digest, Signed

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
    for_guest: bool = field(default=False, metadata=ADDED)
    """Whether this lets another person's device into a shared directory. A guest votes only if `votes` says so."""


@dataclass(frozen=True, slots=True)
class KeyClaim:
    """A guest's proof that it has the key that it joins with, so that it cannot hold the place of an owner's device."""

    DOMAIN: ClassVar[bytes] = b"key claim"

    invitation: Digest
    signer: DeviceId
    exchange_key: ExchangeKey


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
    claim: Signed[KeyClaim] | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        check_device_name(self.name)

    @property
    def signer(self) -> DeviceId:
        return self.invitation.body.one_time_key
