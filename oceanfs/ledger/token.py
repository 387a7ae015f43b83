"""The text that `invite` prints and `join` reads."""

import base64
import re
from dataclasses import dataclass, field

from blake3 import blake3

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import ADDED
from oceanfs.errors import OceanError
from oceanfs.history.invitation import Invitation
from oceanfs.history.relay_address import RelayAddress
from oceanfs.history.version import Vguid
from oceanfs.keys.identity import Seed
from oceanfs.keys.signed import Signed
from oceanfs.net.address import Address
from oceanfs.relay.names import RendezvousName

PREFIX = "ocean"
_CHECK_BYTES = 5
_TERMINAL_CODE = r"(?:\x1b|\^\[)\[[0-9;]*[a-z~]"


class BadToken(OceanError):
    """The text is not a whole token."""


@dataclass(frozen=True, slots=True)
class RelayContact:
    """A relay, and the name under which the inviter waits there."""

    relay: RelayAddress
    name: RendezvousName


@dataclass(frozen=True, slots=True)
class Token:
    """An invitation, with the one-time key that uses it and the ways to reach the inviter."""

    invitation: Signed[Invitation]
    one_time_seed: Seed
    pinned: Vguid
    """The newest version when the token was made. The newcomer accepts only a history that includes it."""
    addresses: tuple[Address, ...]
    dial: Address | None
    """Where the inviter will call the newcomer, if the newcomer is not to call."""
    contact: RelayContact | None = field(default=None, metadata=ADDED)
    name: str = field(default="", metadata=ADDED)
    """What the inviter calls the folder. It is only a suggestion, and may be any text."""

    def __str__(self) -> str:
        payload = encode(self)
        return PREFIX + _spell(payload + blake3(payload).digest(_CHECK_BYTES))


def parse_token(text: str) -> Token:
    """A token is letters and digits only, so whatever mail, chat or a terminal added around them is dropped."""
    letters = re.sub(rf"{_TERMINAL_CODE}|[^a-z0-9]", "", text.lower())
    if not letters.startswith(PREFIX):
        raise BadToken(f"That is not a token; paste the one that `oceanfs-ctl invite` printed, which starts {PREFIX}.")
    body = letters.removeprefix(PREFIX)
    try:
        data = base64.b32decode(body.upper() + "=" * (-len(body) % 8))
    except ValueError:
        data = b""
    payload = data[:-_CHECK_BYTES]
    if not payload or _spell(payload + blake3(payload).digest(_CHECK_BYTES)) != body:
        raise BadToken("This token is mistyped or incomplete; copy the whole of it again.")
    return decode(Token, payload)


def _spell(data: bytes) -> str:
    return base64.b32encode(data).decode().lower().rstrip("=")
