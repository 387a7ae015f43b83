"""What a member can ask a version to change in the roster. Any member may carry a motion, and none can alter it."""

from dataclasses import dataclass, field
from typing import ClassVar

from oceanfs.blocks.names import Ref
from oceanfs.encoding.shapes import ADDED
from oceanfs.history.policy import RetentionPolicy
from oceanfs.history.relay_address import RelayAddress
from oceanfs.history.roster import Aguid, NestedFolder, Role
from oceanfs.keys.identity import DeviceId, ExchangeKey
from oceanfs.keys.signed import Digest


@dataclass(frozen=True, slots=True)
class RoleChange:
    """An admin changes a member's role, or whether it votes. None leaves either as it is."""

    TAG: ClassVar[int] = 1

    device: DeviceId
    role: Role | None
    votes: bool | None


@dataclass(frozen=True, slots=True)
class Revocation:
    """An admin removes a member. `with_keys` also voids the recovery keys that were exported on it."""

    TAG: ClassVar[int] = 2

    device: DeviceId
    with_keys: bool


@dataclass(frozen=True, slots=True)
class KeyExport:
    """An admin records that this recovery key is now in a file, and on no device."""

    TAG: ClassVar[int] = 3

    key: DeviceId
    exchange_key: ExchangeKey
    made_by: DeviceId | None = field(default=None, metadata=ADDED)
    """For a key that a shared folder takes from its parent, the device that exported it there."""


@dataclass(frozen=True, slots=True)
class Retirement:
    """The mover leaves the volume, once its last update has committed."""

    TAG: ClassVar[int] = 4

    last_update: Digest | None


@dataclass(frozen=True, slots=True)
class Loan:
    """Deno's proxy election, which lends an absent voter's weight. It takes equal motions from a quorum of voters."""

    TAG: ClassVar[int] = 5

    epoch: int
    absent: DeviceId
    proxy: DeviceId | None
    """With None, the weight is shared among the other voters, within the limits on what is automatic."""


@dataclass(frozen=True, slots=True)
class Recall:
    """An owner takes back the units that it had lent by the time that it had made this many transfers."""

    TAG: ClassVar[int] = 6

    epoch: int
    transfers: int


@dataclass(frozen=True, slots=True)
class Gift:
    """A voter gives or lends weight on a Byzantine volume, where weight moves only by commit and not by transfer."""

    TAG: ClassVar[int] = 7

    receiver: DeviceId
    count: int
    is_loan: bool


@dataclass(frozen=True, slots=True)
class NewPolicy:
    """An admin sets the retention policy. The old policy and the new are both applied as of `at_ns`."""

    TAG: ClassVar[int] = 8

    policy: RetentionPolicy
    at_ns: int


@dataclass(frozen=True, slots=True)
class Ruling:
    """An admin confirms or undoes what was done to the past, up to a version."""

    TAG: ClassVar[int] = 9

    up_to: int
    restored_floor: int | None
    """None confirms. To undo, this is the oldest version that the admin still keeps."""
    undone_purges: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class NewPurge:
    """A writer puts other roots in place of those of the versions before `below`."""

    TAG: ClassVar[int] = 10

    below: int
    index: Ref
    earlier: int
    """How many purges the roster had. Each is worked out from the roots that those before it left."""


@dataclass(frozen=True, slots=True)
class NewRelay:
    """An admin names the volume's relay, or with None takes it away."""

    TAG: ClassVar[int] = 11

    relay: RelayAddress | None


@dataclass(frozen=True, slots=True)
class Nesting:
    """An admin records that a directory has become a volume of its own, or that this has ended."""

    TAG: ClassVar[int] = 12

    folder: NestedFolder


@dataclass(frozen=True, slots=True)
class Closing:
    """An admin closes a shared directory's volume to further guests, which voids unused tokens, or opens it again."""

    TAG: ClassVar[int] = 13

    is_closed: bool


AdminAction = Closing | NewRelay | NewPolicy | Nesting | Ruling | RoleChange | Revocation | KeyExport
MotionAction = AdminAction | NewPurge | Retirement | Loan | Recall | Gift


@dataclass(frozen=True, slots=True)
class Motion:
    """One member's request for a change to the roster."""

    DOMAIN: ClassVar[bytes] = b"motion"

    volume: Aguid
    generation: int
    mover: DeviceId
    time_ns: int
    """This orders one mover's motions, and makes each unique."""
    action: MotionAction

    @property
    def signer(self) -> DeviceId:
        return self.mover
