"""Everything that devices say to each other. A message is its tag, then its record."""

import enum
from dataclasses import dataclass, field
from typing import Annotated, ClassVar

from oceanfs.archive.target import StoredObject
from oceanfs.blocks.names import Bguid
from oceanfs.dissemination.link_map import Links
from oceanfs.dissemination.messages import Attach, Detach, Frozen, Placed, Refused
from oceanfs.encoding.records import FORMAT, encode, unpack
from oceanfs.encoding.shapes import ADDED, Malformed, build
from oceanfs.history.invitation import Admission
from oceanfs.history.motion import Motion
from oceanfs.history.orphan import OrphanedWork
from oceanfs.history.renewal import Renewal
from oceanfs.history.roster import Aguid
from oceanfs.history.safeguard import Safeguard
from oceanfs.history.transfer import Transfer
from oceanfs.history.update import Update
from oceanfs.history.version import VersionRecord, Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.location.messages import Envelope
from oceanfs.net.address import Address
from oceanfs.voting.catch_up import HistoryReply, HistoryRequest, Invalidation, PinnedVersion, SkippingCommit
from oceanfs.voting.heartbeat import Heartbeat, Nonce
from oceanfs.voting.statement import Statement
from oceanfs.voting.statement_log import Equivocation
from oceanfs.voting.version_run import Candidate, Commit

PROTOCOL = 2
"""The format number of messages. Two devices talk only if theirs are equal; an earlier one's bundles are still read."""
MAX_WANTED_BLOCKS = 256


@dataclass(frozen=True, slots=True)
class Challenge:
    """The server opens a connection with this nonce, for the caller to sign."""

    nonce: Annotated[bytes, 32]


@dataclass(frozen=True, slots=True)
class Claim:
    """What a caller signs, to bind its key to this server and this session."""

    DOMAIN: ClassVar[bytes] = b"connection"

    volume: Aguid
    signer: DeviceId
    server: DeviceId
    nonce: Annotated[bytes, 32]


@dataclass(frozen=True, slots=True)
class Proof:
    """The caller's answer to a `Challenge`."""

    claim: Signed[Claim]


@dataclass(frozen=True, slots=True)
class VoteCounter:
    """The id of one run of a device, and how many statements it has made in elections during that run."""

    run_id: Annotated[bytes, 16]
    votes: int


@dataclass(frozen=True, slots=True)
class Hello:
    """Greets a peer that is in the sender's roster, and says which version the sender is at."""

    tip: int
    time_ns: int
    listening: Address | None
    run_id: Annotated[bytes, 16]
    your_counter: VoteCounter | None
    """The last counter heard from the receiver. A receiver that does not remember it was restored or cloned."""
    vguid: Vguid
    """The VGUID of the sender's tip."""
    generation: int = 0
    known: bytes = b""
    """Fingerprints of the links, heartbeats and addresses that the sender already has."""
    doubts_history: bool = field(default=False, metadata=ADDED)
    """Whether the sender wants the histories compared, because a pruned stretch did not continue its own."""


@dataclass(frozen=True, slots=True)
class Landmark:
    """One version of the sender's history."""

    number: int
    vguid: Vguid


@dataclass(frozen=True, slots=True)
class DivergentHistory:
    """Lists some of the sender's versions, so that the receiver can send its history from the last that they share."""

    marks: tuple[Landmark, ...]

    def __post_init__(self) -> None:
        if len(self.marks) > 65:
            raise Malformed("A history has too many landmarks.")


@dataclass(frozen=True, slots=True)
class Unrecognised:
    """The receiver is not in the roster as of `tip`. It may ask to join, or send the branch that admits it."""

    tip: int
    history: DivergentHistory | None = field(default=None, metadata=ADDED)
    sealed: bytes = field(default=b"", metadata=ADDED)
    """In place of the other two, this same message encrypted for those who have version 0."""


@dataclass(frozen=True, slots=True)
class Refusal:
    """Says why the sender will not go on with this connection."""

    reason: str


@dataclass(frozen=True, slots=True)
class Join:
    """Carries an admission from a newcomer to the member that it reached, and from there to all others."""

    admission: Signed[Admission]
    pinned: Vguid | None = None
    """The version in the newcomer's token. The newcomer needs no history before that."""


@dataclass(frozen=True, slots=True)
class Genesis:
    """Admits a newcomer. There follow perhaps an `PinnedVersion`, then commits and leaps, and then `KnownAddresses`."""

    version: Signed[VersionRecord]


@dataclass(frozen=True, slots=True)
class KnownAddresses:
    """Tells a peer where members may be called."""

    addresses: dict[DeviceId, tuple[Address, ...]]


@dataclass(frozen=True, slots=True)
class NewLinks:
    """Floods a member's list of its neighbours."""

    links: Signed[Links]


@dataclass(frozen=True, slots=True)
class ProgressReport:
    """Says how much of the history the sender has."""

    tip: int
    held: int | None
    """The newest version whose blocks the sender has all of."""
    counter: VoteCounter
    complete: int = field(default=0, compare=False)
    """The sender has all that it keeps of every version below this.

    A change in it alone is worth a message only when the sender has just caught up on older versions.
    """


@dataclass(frozen=True, slots=True)
class KeptHistory:
    """Says how the versions that the sender keeps differ from those that the policy leaves."""

    lacks_below: int
    safeguards: tuple[Safeguard, ...]


@dataclass(frozen=True, slots=True)
class NewRenewal:
    """Passes on a voter's request to vote again."""

    renewal: Signed[Renewal]


@dataclass(frozen=True, slots=True)
class NewUpdate:
    """Announces a tentative update."""

    update: Signed[Update]


@dataclass(frozen=True, slots=True)
class UpdatesTaken:
    """The sender has dealt with this many of the updates and orphans announced to it, so more may be announced."""

    count: int


@dataclass(frozen=True, slots=True)
class NewStatement:
    """Passes on what a voter has said in an election."""

    statement: Signed[Statement]


@dataclass(frozen=True, slots=True)
class WantBlocks:
    """Asks for blocks by name. It is `urgent` if a program is waiting for them."""

    request: int
    names: tuple[Bguid, ...]
    urgent: bool
    hops: int = 0
    """How many times the request may be passed on, by devices that are themselves still fetching or lazy."""

    def __post_init__(self) -> None:
        if len(self.names) > MAX_WANTED_BLOCKS:
            raise Malformed("A request names too many blocks.")


@dataclass(frozen=True, slots=True)
class Blocks:
    """Part of the answer to `WantBlocks`. Blocks that the sender lacks are left out."""

    request: int
    blocks: tuple[bytes, ...]
    is_last: bool


@dataclass(frozen=True, slots=True)
class Probe:
    """Asks a peer for a sign of life."""


@dataclass(frozen=True, slots=True)
class ProbeReply:
    """Answers a `Probe` with the sender's clock and its tip."""

    time_ns: int
    version: int
    holders: bytes
    """This has a bit for each member, in the roster's order, set if it is known to hold that version."""


@dataclass(frozen=True, slots=True)
class HeartbeatRequest:
    """Asks a voter for a heartbeat with this nonce. It is passed on from member to member."""

    to: DeviceId
    hops: int
    asker: DeviceId
    nonce: Nonce


@dataclass(frozen=True, slots=True)
class HeartbeatReply:
    """Carries that heartbeat back to the member that asked for it."""

    to: DeviceId
    hops: int
    heartbeat: Signed[Heartbeat]


@dataclass(frozen=True, slots=True)
class NewTransfer:
    """Passes on a transfer of currency."""

    transfer: Signed[Transfer]


@dataclass(frozen=True, slots=True)
class NewMotion:
    """Passes on a motion, so that it reaches a proposer."""

    motion: Signed[Motion]


@dataclass(frozen=True, slots=True)
class Dismissed:
    """The receiver is no longer in the sender's roster, because of this motion."""

    motion: Signed[Motion]


@dataclass(frozen=True, slots=True)
class Confirm:
    """Asks the receiver to answer once all that the sender has sent is on its disk."""

    number: int


@dataclass(frozen=True, slots=True)
class Confirmed:
    """Answers the `Confirm` with this number."""

    number: int


@dataclass(frozen=True, slots=True)
class BranchPart:
    """One commit of the answer to `DivergentHistory`. None ends the answer."""

    commit: SkippingCommit | None


@dataclass(frozen=True, slots=True)
class Forked:
    """Proof of a fork: two runs, each with a certificate, that cannot be in one history."""

    one: Commit
    other: Commit
    bases: tuple[Signed[VersionRecord], ...] = field(default=(), metadata=ADDED)
    """The versions that the two follow, for a receiver that lacks them."""
    earlier: SkippingCommit | None = field(default=None, metadata=ADDED)
    """If `other` falls in a stretch that is pruned before `one`, this is the commit before that stretch."""


@dataclass(frozen=True, slots=True)
class BlockPush:
    """Blocks sent unasked, which lie below the roots in the next message or in one soon after it."""

    blocks: tuple[bytes, ...]


@dataclass(frozen=True, slots=True)
class NewHeartbeat:
    """Floods a voter's latest heartbeat."""

    heartbeat: Signed[Heartbeat]


@dataclass(frozen=True, slots=True)
class WantHeartbeats:
    """Asks for heartbeats made from this time on."""

    since_ns: int


@dataclass(frozen=True, slots=True)
class HoldRequest:
    """Asks for a replica to be kept, in place of any earlier request for the same subtree."""

    request: int
    top: int
    """The subtree is named by its inode, since the receiver may not be allowed to know names."""
    version: int
    """This is the sender's version. The receiver answers once it has that version too."""
    duration_s: int
    """A duration of 0 ends the hold."""


class HoldVerdict(enum.IntEnum):
    """Whether a hold was granted. FETCHING means that it was, but that not all of it has arrived yet."""

    HELD = 0
    FETCHING = 1
    UNKNOWN = 2
    TOO_LARGE = 3
    TOO_MANY = 4


@dataclass(frozen=True, slots=True)
class HoldReply:
    """Answers a `HoldRequest`, with the duration that was granted."""

    request: int
    verdict: HoldVerdict
    duration_s: int = 0


@dataclass(frozen=True, slots=True)
class PutObject:
    """Asks a member to keep one piece of an object of the sender's archive. The pieces come in order."""

    request: int
    name: str
    start: int
    data: bytes
    is_last: bool


@dataclass(frozen=True, slots=True)
class GetObject:
    """Asks for a range of an object of the sender's archive."""

    request: int
    name: str
    start: int
    size_bytes: int


@dataclass(frozen=True, slots=True)
class ListObjects:
    """Asks for a page of the sender's objects, in order of name."""

    request: int
    after: str


@dataclass(frozen=True, slots=True)
class DeleteObject:
    """Asks a member to delete an object of the sender's archive."""

    request: int
    name: str


ObjectCall = PutObject | GetObject | ListObjects | DeleteObject


class ObjectError(enum.IntEnum):
    """Why a member did not do what an `ObjectCall` asked."""

    NOT_ALLOWED = 1
    NO_QUOTA = 2
    FULL = 3
    FAILED = 4


@dataclass(frozen=True, slots=True)
class ObjectReply:
    """Answers any `ObjectCall`, in the fields that suit it."""

    request: int
    error: ObjectError | None = None
    stamp: str = ""
    data: bytes = b""
    entries: tuple[StoredObject, ...] = ()


@dataclass(frozen=True, slots=True)
class RoutedEnvelope:
    """Carries a message of the DHT. It is passed on from member to member."""

    to: DeviceId
    hops: int
    sender: DeviceId
    envelope: Envelope


@dataclass(frozen=True, slots=True)
class RoutedLock:
    """Carries a `LockMessage`, sealed with the volume's key. It is passed on from member to member."""

    to: DeviceId
    hops: int
    sender: DeviceId
    sealed: bytes


class PunchStep(enum.IntEnum):
    """The caller offers a simultaneous open, the other end answers, and the caller says when to start."""

    OFFER = 1
    ANSWER = 2
    START = 3


@dataclass(frozen=True, slots=True)
class RoutedPunch:
    """One step in arranging a simultaneous open. It is passed on from member to member."""

    to: DeviceId
    hops: int
    sender: DeviceId
    attempt: Annotated[bytes, 8]
    step: PunchStep
    seen_at: Address | None
    """Where the sender's router shows it. If the sender does not know, the member that it sends this to puts it in."""


@dataclass(frozen=True, slots=True)
class NestedOffer:
    """Lists the nested folders whose history the sender has, and which admit the receiver."""

    volumes: tuple[Aguid, ...]


@dataclass(frozen=True, slots=True)
class WantNestedHistory:
    """Asks for a nested folder's commits after a version."""

    volume: Aguid
    after: int


@dataclass(frozen=True, slots=True)
class NestedHistory:
    """The next of those commits, on the way to the sender's `tip`. The first answer has version 0 too."""

    asked: WantNestedHistory
    genesis: Signed[VersionRecord] | None
    steps: tuple[SkippingCommit, ...]
    tip: int


Message = (
    Challenge | Proof | Hello | Unrecognised | Refusal | Join | Genesis | KnownAddresses | ProgressReport | NewUpdate
    | Candidate | NewStatement | Commit | WantBlocks | Blocks | Probe | ProbeReply | NewRenewal | NewLinks
    | HeartbeatRequest | HeartbeatReply | NewTransfer | NewMotion | Dismissed | Confirm | Confirmed | DivergentHistory
    | BranchPart | Forked | Equivocation | OrphanedWork | Attach | Placed | Refused | Detach | Frozen | BlockPush
    | NewHeartbeat | WantHeartbeats | Invalidation | SkippingCommit | PinnedVersion | HistoryRequest | HistoryReply
    | HoldRequest | HoldReply | PutObject | GetObject | ListObjects | DeleteObject | ObjectReply | RoutedEnvelope
    | UpdatesTaken | RoutedLock | KeptHistory | RoutedPunch | NestedOffer | WantNestedHistory | NestedHistory
)  # fmt: skip

_BY_TAG: dict[int, type[Message]] = {
    1: Challenge, 2: Proof, 3: Hello, 4: Unrecognised, 5: Refusal, 6: Join, 7: Genesis, 8: KnownAddresses,
    9: ProgressReport, 10: NewUpdate, 11: Candidate, 12: NewStatement, 13: Commit, 14: WantBlocks, 15: Blocks,
    16: Probe, 17: ProbeReply, 18: NewRenewal, 19: NewLinks, 20: HeartbeatRequest, 21: HeartbeatReply, 22: NewTransfer,
    23: NewMotion, 24: Dismissed, 25: Confirm, 26: Confirmed, 27: DivergentHistory, 28: BranchPart, 29: Forked,
    30: Equivocation, 31: Attach, 32: Placed, 33: Refused, 34: Detach, 35: Frozen, 36: BlockPush, 37: NewHeartbeat,
    38: WantHeartbeats, 39: Invalidation, 40: SkippingCommit, 41: PinnedVersion, 42: HistoryRequest, 43: HistoryReply,
    44: OrphanedWork, 45: HoldRequest, 46: HoldReply, 47: PutObject, 48: GetObject, 49: ListObjects, 50: DeleteObject,
    51: ObjectReply, 52: RoutedEnvelope, 53: UpdatesTaken, 54: RoutedLock, 55: KeptHistory, 56: RoutedPunch,
    57: NestedOffer, 58: WantNestedHistory, 59: NestedHistory,
}  # fmt: skip
_TAGS = {shape: tag for tag, shape in _BY_TAG.items()}
_OPENINGS = Challenge, Proof, Refusal
"""These are the same in every protocol, so that two devices that cannot talk still learn who the other is."""


def encode_message(message: Message) -> bytes:
    return encode((_TAGS[type(message)], message), FORMAT if type(message) in _OPENINGS else PROTOCOL)


def decode_message(data: bytes | bytearray) -> Message:
    plain = unpack("message", data, PROTOCOL)
    if type(plain) is not tuple or len(plain) != 2 or type(plain[0]) is not int or plain[0] not in _BY_TAG:
        raise Malformed("A message is of no known kind.")
    message: Message = build(_BY_TAG[plain[0]], plain[1])
    return message
