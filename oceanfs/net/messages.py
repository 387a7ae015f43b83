"""Everything that devices say to each other. A message is its tag, then its record."""

import enum
from dataclasses import dataclass, field
from typing import Annotated, ClassVar

from oceanfs.archive.target import StoredObject
from oceanfs.blocks.names import Bguid
from oceanfs.dissemination.link_map import Links
from oceanfs.dissemination.messages import Attach, Detach, Frozen, Placed, Refused
from oceanfs.encoding.records import FORMAT, encode, unpack
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.history.invitation import Admission
from oceanfs.history.motion import Motion
from oceanfs.history.orphan import OrphanedWork
from oceanfs.history.renewal import Renewal
from oceanfs.history.roster import Aguid
from oceanfs.history.transfer import Transfer
from oceanfs.history.update import Update
from oceanfs.history.version import VersionRecord, Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.location.messages import Envelope
from oceanfs.net.address import Address
from oceanfs.voting.heartbeat import Heartbeat, Nonce
from oceanfs.voting.runs import Candidate, Commit
from oceanfs.voting.shortcuts import Anchor, HistoryReply, HistoryRequest, Invalidation, Leap
from oceanfs.voting.statement import Statement
from oceanfs.voting.statement_log import Equivocation

PROTOCOL = 2
"""The format number of messages. Two devices talk only if theirs are equal; an earlier one's bundles are still read."""
MAX_WANTED_BLOCKS = 256


@dataclass(frozen=True, slots=True)
class Challenge:
    nonce: Annotated[bytes, 32]


@dataclass(frozen=True, slots=True)
class Claim:
    """Binds the caller's key to this server and this session."""

    DOMAIN: ClassVar[bytes] = b"connection"

    volume: Aguid
    caller: DeviceId
    server: DeviceId
    nonce: Annotated[bytes, 32]

    @property
    def signer(self) -> DeviceId:
        return self.caller


@dataclass(frozen=True, slots=True)
class Proof:
    claim: Signed[Claim]


@dataclass(frozen=True, slots=True)
class VoteCounter:
    """One run of a device, and how often it has spoken in elections during it."""

    life: Annotated[bytes, 16]
    spoken: int


@dataclass(frozen=True, slots=True)
class Hello:
    """You are in my roster."""

    tip: int
    time_ns: int
    listening: Address | None
    life: Annotated[bytes, 16]
    your_mark: VoteCounter | None
    """The last that I heard from you. If you do not remember it, you have been restored or cloned."""
    vguid: Vguid
    """Of the tip."""
    generation: int = 0
    known: bytes = b""
    """Fingerprints of links, heartbeats and addresses that I need not be sent."""


@dataclass(frozen=True, slots=True)
class Unrecognised:
    """You are not in my roster as of this version. Ask to join, or send the commits that admit you."""

    tip: int


@dataclass(frozen=True, slots=True)
class Refusal:
    reason: str


@dataclass(frozen=True, slots=True)
class Join:
    """From a newcomer to the member that it reached, and from there to all others."""

    admission: Signed[Admission]
    pinned: Vguid | None = None
    """The version in the newcomer's token. It needs no history before that."""


@dataclass(frozen=True, slots=True)
class Genesis:
    """You are admitted. There follow perhaps an Anchor, then commits and leaps, and then a Presence."""

    version: Signed[VersionRecord]


@dataclass(frozen=True, slots=True)
class KnownAddresses:
    addresses: dict[DeviceId, tuple[Address, ...]]


@dataclass(frozen=True, slots=True)
class NewLinks:
    links: Signed[Links]


@dataclass(frozen=True, slots=True)
class ProgressReport:
    tip: int
    held: int | None
    """The newest version whose blocks are all here."""
    mark: VoteCounter
    complete: int = field(default=0, compare=False)
    """It has all that it keeps of every version below this. Not worth a message of its own."""


@dataclass(frozen=True, slots=True)
class NewRenewal:
    renewal: Signed[Renewal]


@dataclass(frozen=True, slots=True)
class NewUpdate:
    update: Signed[Update]


@dataclass(frozen=True, slots=True)
class UpdatesTaken:
    """I have dealt with this many of the updates and orphans that you announced, so you may announce more."""

    count: int


@dataclass(frozen=True, slots=True)
class NewStatement:
    statement: Signed[Statement]


@dataclass(frozen=True, slots=True)
class WantBlocks:
    request: int
    names: tuple[Bguid, ...]
    urgent: bool
    """A program is waiting."""
    hops: int = 0
    """How many times it may be passed on, by devices that are themselves still fetching or lazy."""

    def __post_init__(self) -> None:
        if len(self.names) > MAX_WANTED_BLOCKS:
            raise Malformed("A request names too many blocks.")


@dataclass(frozen=True, slots=True)
class Blocks:
    """Part of the answer to a Want. Blocks that the sender lacks are left out."""

    request: int
    blocks: tuple[bytes, ...]
    is_last: bool


@dataclass(frozen=True, slots=True)
class Probe:
    pass


@dataclass(frozen=True, slots=True)
class ProbeReply:
    """Answers a Probe."""

    time_ns: int
    version: int
    holders: bytes
    """A bit for each member that is known to hold it, in the roster's order."""


@dataclass(frozen=True, slots=True)
class HeartbeatRequest:
    """For a voter's heartbeat. Passed on from member to member."""

    to: DeviceId
    hops: int
    asker: DeviceId
    nonce: Nonce


@dataclass(frozen=True, slots=True)
class HeartbeatReply:
    to: DeviceId
    hops: int
    heartbeat: Signed[Heartbeat]


@dataclass(frozen=True, slots=True)
class NewTransfer:
    transfer: Signed[Transfer]


@dataclass(frozen=True, slots=True)
class NewMotion:
    motion: Signed[Motion]


@dataclass(frozen=True, slots=True)
class Dismissed:
    """You are no longer in my roster, because of this."""

    motion: Signed[Motion]


@dataclass(frozen=True, slots=True)
class Confirm:
    """Answer once all that I have sent is on your disk."""

    number: int


@dataclass(frozen=True, slots=True)
class Confirmed:
    number: int


@dataclass(frozen=True, slots=True)
class Landmark:
    number: int
    vguid: Vguid


@dataclass(frozen=True, slots=True)
class Landmarks:
    """Our histories differ. Send yours, from the last of these that you have."""

    marks: tuple[Landmark, ...]

    def __post_init__(self) -> None:
        if len(self.marks) > 65:
            raise Malformed("A history has too many landmarks.")


@dataclass(frozen=True, slots=True)
class BranchPart:
    """Part of the answer to Landmarks. None ends it."""

    commit: Commit | None


@dataclass(frozen=True, slots=True)
class Forked:
    """Two runs, each with a certificate, that follow one version."""

    one: Commit
    other: Commit


@dataclass(frozen=True, slots=True)
class BlockPush:
    """Blocks below the roots in the next message, or in one soon after it."""

    blocks: tuple[bytes, ...]


@dataclass(frozen=True, slots=True)
class NewHeartbeat:
    heartbeat: Signed[Heartbeat]


@dataclass(frozen=True, slots=True)
class WantHeartbeats:
    """Asks for heartbeats from this time on."""

    since_ns: int


@dataclass(frozen=True, slots=True)
class HoldRequest:
    """Asks for a replica to be kept, in place of any earlier request for the same subtree."""

    request: int
    top: int
    """An inode, since the receiver may not be allowed to know names."""
    version: int
    """The asker's. Answer once you have that much."""
    duration_s: int
    """0 ends it."""


class HoldVerdict(enum.IntEnum):
    HELD = 0
    FETCHING = 1
    """Accepted, but not all here yet."""
    UNKNOWN = 2
    TOO_LARGE = 3
    TOO_MANY = 4


@dataclass(frozen=True, slots=True)
class HoldReply:
    request: int
    verdict: HoldVerdict
    duration_s: int = 0


@dataclass(frozen=True, slots=True)
class PutObject:
    """Keep this piece of an object of my archive. Pieces come in order."""

    request: int
    name: str
    start: int
    data: bytes
    is_last: bool


@dataclass(frozen=True, slots=True)
class GetObject:
    request: int
    name: str
    start: int
    size_bytes: int


@dataclass(frozen=True, slots=True)
class ListObjects:
    """A page of my objects, by name."""

    request: int
    after: str


@dataclass(frozen=True, slots=True)
class DeleteObject:
    request: int
    name: str


ObjectCall = PutObject | GetObject | ListObjects | DeleteObject


class ObjectError(enum.IntEnum):
    NOT_ALLOWED = 1
    NO_QUOTA = 2
    FULL = 3
    FAILED = 4


@dataclass(frozen=True, slots=True)
class ObjectReply:
    """Answers an Errand."""

    request: int
    error: ObjectError | None = None
    stamp: str = ""
    data: bytes = b""
    entries: tuple[StoredObject, ...] = ()


@dataclass(frozen=True, slots=True)
class RoutedEnvelope:
    """For a member's peer of the DHT. Passed on from member to member."""

    to: DeviceId
    hops: int
    sender: DeviceId
    envelope: Envelope


Message = (
    Challenge | Proof | Hello | Unrecognised | Refusal | Join | Genesis | KnownAddresses | ProgressReport | NewUpdate
    | Candidate | NewStatement | Commit | WantBlocks | Blocks | Probe | ProbeReply | NewRenewal | NewLinks
    | HeartbeatRequest | HeartbeatReply | NewTransfer | NewMotion | Dismissed | Confirm | Confirmed | Landmarks
    | BranchPart | Forked | Equivocation | OrphanedWork | Attach | Placed | Refused | Detach | Frozen | BlockPush
    | NewHeartbeat | WantHeartbeats | Invalidation | Leap | Anchor | HistoryRequest | HistoryReply | HoldRequest
    | HoldReply | PutObject | GetObject | ListObjects | DeleteObject | ObjectReply | RoutedEnvelope | UpdatesTaken
)  # fmt: skip

_BY_TAG: dict[int, type[Message]] = {
    1: Challenge, 2: Proof, 3: Hello, 4: Unrecognised, 5: Refusal, 6: Join, 7: Genesis, 8: KnownAddresses,
    9: ProgressReport, 10: NewUpdate, 11: Candidate, 12: NewStatement, 13: Commit, 14: WantBlocks, 15: Blocks,
    16: Probe, 17: ProbeReply, 18: NewRenewal, 19: NewLinks, 20: HeartbeatRequest, 21: HeartbeatReply, 22: NewTransfer,
    23: NewMotion, 24: Dismissed, 25: Confirm, 26: Confirmed, 27: Landmarks, 28: BranchPart, 29: Forked,
    30: Equivocation, 31: Attach, 32: Placed, 33: Refused, 34: Detach, 35: Frozen, 36: BlockPush, 37: NewHeartbeat,
    38: WantHeartbeats, 39: Invalidation, 40: Leap, 41: Anchor, 42: HistoryRequest, 43: HistoryReply, 44: OrphanedWork,
    45: HoldRequest, 46: HoldReply, 47: PutObject, 48: GetObject, 49: ListObjects, 50: DeleteObject, 51: ObjectReply,
    52: RoutedEnvelope, 53: UpdatesTaken,
}  # fmt: skip
_TAGS = {shape: tag for tag, shape in _BY_TAG.items()}
_OPENINGS = Challenge, Proof, Refusal
"""The same in every protocol, so that two devices that cannot talk still learn who the other is."""


def encode_message(message: Message) -> bytes:
    return encode((_TAGS[type(message)], message), FORMAT if type(message) in _OPENINGS else PROTOCOL)


def decode_message(data: bytes | bytearray) -> Message:
    plain = unpack("message", data, PROTOCOL)
    if type(plain) is not tuple or len(plain) != 2 or type(plain[0]) is not int or plain[0] not in _BY_TAG:
        raise Malformed("A message is of no known kind.")
    message: Message = build(_BY_TAG[plain[0]], plain[1])
    return message
