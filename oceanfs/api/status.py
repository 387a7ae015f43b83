"""The request of `status`, and its result. Keep this module small: each record adds a millisecond to the command."""

from dataclasses import dataclass
from typing import Literal

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class MemberStatus:
    """One member of the volume, as this device sees it."""

    name: str
    role: str
    weight: float
    connected: bool
    """This device counts as connected to itself."""
    id: str
    holds: int | None
    """The newest version whose blocks the member is known to have."""
    lazy: bool = False
    neighbour: bool = False
    """Whether this device has a connection to it, if only by a relay. Others are reached through their neighbours."""
    lent: float = 0
    """The member's own weight that others hold for now. `weight` leaves this out, and includes what it has borrowed."""
    target: float | None = None
    parent: str | None = None
    clock_ahead_s: float | None = None
    """By how much a neighbour's clock is ahead of this device's, less the delay of its last report."""
    way: Literal["direct", "punched", "relay", "member"] | None = None
    """How it is reached: at a port, by a simultaneous open, or carried. None for this device, and one out of reach."""
    through: str | None = None
    """What carries its traffic: a member's name, or a relay's HOST:PORT."""
    address: str | None = None
    """Its host, as this device sees it, unless its traffic is carried."""
    guest: bool = False
    """Whether it is a guest of a shared directory, and not one of the owner's devices."""

    @property
    def way_in_words(self) -> str:
        if self.way in ("relay", "member"):
            return "by the relay" if self.way == "relay" else f"through {self.through}"
        how = ["direct", *["punched"] * (self.way == "punched"), *["by IPv6"] * (":" in (self.address or ""))]
        return "" if self.way is None else ", ".join(how)


@dataclass(frozen=True, slots=True)
class RelayStatus:
    """A relay that this device uses. It leaves out the secret."""

    address: str
    connected: bool
    problem: str | None
    """Why it is not connected. This is None while it has not been tried, as on a device that is alone or offline."""


@dataclass(frozen=True, slots=True)
class ChildStatus:
    """A device that this one feeds in the dissemination tree."""

    name: str
    lease: str
    """What the child gets at present: full or invalidations."""
    subtrees: int
    """How many subtrees the child has selected. 0 means the whole volume."""
    left_bytes: int
    left_s: float


@dataclass(frozen=True, slots=True)
class HoldStatus:
    """A path that one device keeps for another, for a time."""

    device: str
    """The other of the two devices."""
    path: str | None
    """This is None if the path has been deleted, or its name is not on this device."""
    left_s: float
    size_bytes: int | None = None
    """Only a lazy holder knows the size."""


@dataclass(frozen=True, slots=True)
class ProofOfLying:
    """Signed statements which show that a voter broke the rules of an election."""

    device: str
    version: int
    """The first version that the election was to decide."""
    lie: str
    statements: tuple[str, ...]
    """The statements as the device signed them, in hexadecimal."""


@dataclass(frozen=True, slots=True)
class Caution:
    """A warning in a form for programs: its wording may change, but its `kind` does not."""

    kind: str
    message: str
    advice: str
    shared: str | None = None
    """The shared directory that it is about, if it is not about the folder itself."""

    def __str__(self) -> str:
        return f"{self.message} {self.advice}"


@dataclass(frozen=True, slots=True)
class Verdict:
    """Whether the work is safe, and if not, the gravest reason. Its wording may change, but its `kind` does not."""

    kind: str
    level: Literal["good", "caution", "bad"]
    title: str
    detail: str
    advice: str | None
    shared: str | None = None
    """The shared directory that is the weak part, if one is."""


NO_VERDICT = Verdict("unknown", "caution", "Not known", "The daemon gave no verdict.", "Stop it, and start it again.")


@dataclass(frozen=True, slots=True)
class SharedStatus:
    """A shared directory, at any depth in a folder."""

    name: str
    """Its path from the folder's root. A storage device knows only the start of its volume's id."""
    state: str
    running: bool
    safe: bool
    guests: tuple[str, ...]
    conflicts: int


@dataclass(frozen=True, slots=True)
class Status:
    """The state of a device, and of the volume as that device sees it."""

    device: str
    volume: str
    pid: int
    mountpoint: str | None
    version: int
    vguid: str
    pending: int
    conflicts: int
    quorum: bool
    parent: str | None
    bytes_sent: int
    bytes_received: int
    members: tuple[MemberStatus, ...]
    role: str
    own_pending: int
    """How many of the pending updates were written here."""
    copies: int
    """How many devices are known to hold all of `version`."""
    offline: bool
    listening: str | None
    warnings: tuple[str, ...]
    voting: bool
    """This is False for a device with no weight, and for one that abstains after being restored or cloned."""
    disk_full: bool
    damaged_blocks: int
    lazy: bool = False
    cached_bytes: int | None = None
    """At most this much of a lazy device's disk holds what may be evicted."""
    cache_size_bytes: int | None = None
    strict: bool = False
    byzantine: bool = False
    generation: int = 0
    key_epoch: int = 0
    member: bool = True
    """This is False once the device has retired, or has heard that it is revoked."""
    halted: bool = False
    """Whether commits have stopped because two versions committed under one number."""
    proofs: tuple[ProofOfLying, ...] = ()
    last_update: str | None = None
    """The id of the last update that was published here."""
    unfinished: tuple[str, ...] = ()
    """Up to ten paths whose last changes other devices do not show, since a program here is still making them."""
    depth: int | None = None
    """The depth in the dissemination tree: 0 for a voter, and None if no chain of parents leads to one."""
    lease: str | None = None
    """What this device asks of its parent: full or invalidations."""
    children: tuple[ChildStatus, ...] = ()
    stale_s: float | None = None
    """Nothing later than `version` had committed this long ago. None if no quorum has said so since the start."""
    missing_versions: int = 0
    """How many versions' records have not been fetched."""
    holding: tuple[HoldStatus, ...] = ()
    """What this lazy device holds for others."""
    held_by: tuple[HoldStatus, ...] = ()
    cautions: tuple[Caution, ...] = ()
    """The same as `warnings`, with each one's kind, message and advice apart."""
    safe: bool = False
    """Whether losing any one disk would lose nothing."""
    verdict: Verdict = NO_VERDICT
    relays: tuple[RelayStatus, ...] = ()
    shared: tuple[SharedStatus, ...] = ()
    """The verdict, the warnings, and the counts of pending, unfinished and damaged things cover these too."""


class GetStatus(Request[Status]):
    """Reports the device's state. It never waits for the network."""
