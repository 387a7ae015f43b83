"""What `status` answers. These are apart from the other results, since defining each record takes a millisecond."""

from dataclasses import dataclass

from oceanfs.api.protocol import Request


@dataclass(frozen=True, slots=True)
class MemberStatus:
    name: str
    role: str
    weight: float
    connected: bool
    """True for this device itself."""
    id: str
    holds: int | None
    """The newest version whose blocks it is known to have."""
    lazy: bool = False
    neighbour: bool = False
    """Whether the connection is direct. Others are reached through their neighbours."""
    lent: float = 0
    """Its own weight that others hold for now. `weight` leaves this out, and includes what it has borrowed."""
    target: float | None = None
    parent: str | None = None
    clock_ahead_s: float | None = None
    """By how much a neighbour's clock is ahead of this device's, less the delay of its last report."""


@dataclass(frozen=True, slots=True)
class ChildStatus:
    name: str
    lease: str
    """What it gets at present: full or invalidations."""
    subtrees: int
    """How many it has selected. 0 is the whole volume."""
    left_bytes: int
    left_s: float


@dataclass(frozen=True, slots=True)
class HoldStatus:
    device: str
    """The other side."""
    path: str | None
    """None if it has been deleted, or its name is not on this device."""
    left_s: float
    size_bytes: int | None = None
    """Known to a lazy holder."""


@dataclass(frozen=True, slots=True)
class ProofOfLying:
    device: str
    version: int
    """The first that the election was to decide."""
    lie: str
    statements: tuple[str, ...]
    """As the device signed them, in hexadecimal."""


@dataclass(frozen=True, slots=True)
class Caution:
    """A warning, for programs: the wording may change, and `kind` does not."""

    kind: str
    message: str
    advice: str

    def __str__(self) -> str:
        return f"{self.message} {self.advice}"


@dataclass(frozen=True, slots=True)
class Status:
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
    """False for a device with no weight, and for one that abstains after being restored or cloned."""
    disk_full: bool
    damaged_blocks: int
    lazy: bool = False
    cached_bytes: int | None = None
    """On a lazy device: at most this much of its disk holds what may be evicted."""
    cache_size_bytes: int | None = None
    strict: bool = False
    byzantine: bool = False
    generation: int = 0
    key_epoch: int = 0
    member: bool = True
    """False once it has retired, or has heard that it is revoked."""
    halted: bool = False
    """Two versions have committed under one number."""
    proofs: tuple[ProofOfLying, ...] = ()
    last_update: str | None = None
    """The id of the last that was published here."""
    unfinished: tuple[str, ...] = ()
    """Up to ten paths whose last changes other devices do not show, since a program here is still making them."""
    depth: int | None = None
    """In the tree: 0 for a voter, and None if no chain of parents leads to one."""
    lease: str | None = None
    """What it asks of its parent: full or invalidations."""
    children: tuple[ChildStatus, ...] = ()
    stale_s: float | None = None
    """Nothing later than `version` had committed this long ago. None if no quorum has said so since the start."""
    missing_versions: int = 0
    """Whose records have not been fetched."""
    holding: tuple[HoldStatus, ...] = ()
    """What this lazy device holds for others."""
    held_by: tuple[HoldStatus, ...] = ()
    cautions: tuple[Caution, ...] = ()
    """The `warnings`, in parts."""


class GetStatus(Request[Status]):
    """Reports the device's state. It never waits for the network."""
