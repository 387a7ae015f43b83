"""What a device and a relay say to each other, inside TLS to the relay's key.

A device keeps one **line**, which opens with `OpenLine`. It asks there for a call, and the relay rings both lines. Each
end then makes a fresh connection, which opens with `TakeCall`. Once both have come, the relay says `CallReady`, and TLS
to the relay is over: each end sends the bare byte `GO`, and all that follows passes to the other as it is. That byte
keeps the relay from passing on anything that an end would still read as part of the first session.
"""

import enum
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, NewType

from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.relay_address import RelaySecret
from oceanfs.net.address import Address
from oceanfs.net.tls import TlsStream
from oceanfs.relay.names import RelayTicket, RendezvousName

GO = b"\0"
MAX_FRAME_BYTES = 512
ANSWER_S = 10
"""Either side waits this long for a handshake, an answer, or the other end of a call."""
PING_S = 25
"""A device pings this often, which also keeps its router from forgetting the line."""

CallId = NewType("CallId", Annotated[bytes, 16])


@dataclass(frozen=True, slots=True)
class OpenLine:
    """Asks to be rung for calls to the ticket's name, in place of any earlier line."""

    TAG: ClassVar[int] = 1

    secret: RelaySecret = field(repr=False)
    ticket: RelayTicket = field(repr=False)


@dataclass(frozen=True, slots=True)
class LineOpened:
    """Accepts a line, and says where it came from."""

    TAG: ClassVar[int] = 2

    seen_at: Address


class DenialCause(enum.IntEnum):
    """Why a relay turns a connection away."""

    WRONG_SECRET = 1
    FULL = 2
    NO_SUCH_CALL = 3


@dataclass(frozen=True, slots=True)
class RelayDenial:
    """Answers `OpenLine` or `TakeCall`, and ends the connection."""

    TAG: ClassVar[int] = 3

    cause: DenialCause


@dataclass(frozen=True, slots=True)
class LinePing:
    """A device sends this on its line, and the relay sends it back."""

    TAG: ClassVar[int] = 4


@dataclass(frozen=True, slots=True)
class PlaceCall:
    """Asks for a call to a name. The caller chooses its id at random."""

    TAG: ClassVar[int] = 5

    call: CallId
    name: RendezvousName


@dataclass(frozen=True, slots=True)
class CallPlaced:
    """Answers `PlaceCall`. It is not ringing if nobody has that name, or too many calls are waiting."""

    TAG: ClassVar[int] = 6

    call: CallId
    is_ringing: bool


@dataclass(frozen=True, slots=True)
class IncomingCall:
    """Tells a device that it is being called."""

    TAG: ClassVar[int] = 7

    call: CallId


@dataclass(frozen=True, slots=True)
class TakeCall:
    """Offers this connection as one end of a call."""

    TAG: ClassVar[int] = 8

    secret: RelaySecret = field(repr=False)
    call: CallId


@dataclass(frozen=True, slots=True)
class CallReady:
    """The other end has come too."""

    TAG: ClassVar[int] = 9


RelayMessage = (
    OpenLine | LineOpened | RelayDenial | LinePing | PlaceCall | CallPlaced | IncomingCall | TakeCall | CallReady
)


@dataclass(frozen=True, slots=True)
class RelayFrame:
    """One message, as it is encoded after its length."""

    message: RelayMessage


async def send_frame(stream: TlsStream, message: RelayMessage) -> None:
    body = encode(RelayFrame(message))
    await stream.send(len(body).to_bytes(2) + body)


async def receive_frame(stream: TlsStream) -> RelayMessage:
    if (size_bytes := int.from_bytes(await stream.receive(2))) > MAX_FRAME_BYTES:
        raise Malformed(f"A message of {size_bytes} bytes is over the limit of {MAX_FRAME_BYTES}.")
    return decode(RelayFrame, bytes(await stream.receive(size_bytes))).message
